"""Arithmetic, variables, loops and jumps that depend on measurements, against Python, Aer and Cirq."""

import itertools
import operator

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm3
from qiskit.circuit.classical import expr, types

import gpurw
from gpurw.inputs.common import integers
from gpurw.inputs.common.emitter import Emitter, Literal
from gpurw.inputs.common.integers import Integer
from tests.support import HEADER3, all_bits, assert_close

OPERATORS = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "//": operator.floordiv, "%": operator.mod,
    "&": operator.and_, "|": operator.or_, "^": operator.xor, "<<": operator.lshift, ">>": operator.rshift,
    "**": operator.pow, "<": operator.lt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne, ">": operator.gt,
}  # fmt: skip


class TruthTables(Emitter):
    """In place of gates it keeps each wire's value, for every value of the first wires."""

    def __init__(self, inputs):
        super().__init__()
        self.rows = all_bits(inputs).astype(bool)
        self.values = dict(enumerate(self.rows.T))

    def cx(self, control, target):
        self.controlled_flip([control], target)

    def controlled_flip(self, controls, target, state=-1):
        fires = np.all([self.values[wire] == bool(state >> i & 1) for i, wire in enumerate(controls)], axis=0)
        self.values[target] = self.values.get(target, False) ^ fires

    def numbers(self, number):
        total = np.full(len(self.rows), number.least, object)
        for i, bit in enumerate(number.bits):
            total += (self.values[bit.wire] ^ bit.inverted).astype(object) << i if bit else 0
        assert (total <= number.most).all()
        return total


@pytest.mark.parametrize("symbol", OPERATORS)
def test_arithmetic_is_pythons(symbol):
    rng, least = np.random.default_rng(0), {"//": 1, "%": 1, "<<": 0, ">>": 0, "**": 0}.get(symbol, -5)
    for _ in range(60):
        emitter = TruthTables(5)

        def number(least):
            bits = [Literal(int(rng.integers(5)), bool(rng.integers(2))) for _ in range(rng.integers(4))]
            return Integer.of(
                [bit if rng.random() < 0.8 else bit.inverted for bit in bits], int(rng.integers(least, 5))
            )

        left = integers.added(emitter, number(-5), number(0))
        right = number(least)
        found = integers.applied(emitter, symbol, left, right)
        expected = np.array(list(map(OPERATORS[symbol], emitter.numbers(left), emitter.numbers(right))), object)
        assert (emitter.numbers(found) == expected).all()
        assert (emitter.numbers(integers.signed(emitter, found, 3)) == (expected + 4) % 8 - 4).all()


def random_program(rng):
    """With loops, jumps and a counter, as a Qiskit circuit and as the probability of each record."""
    bits = ClassicalRegister(3, "c")
    circuit = QuantumCircuit(QuantumRegister(2, "q"), bits)
    count = circuit.add_var("count", expr.lift(0, types.Uint(2)))

    def block(depth, in_loop):
        steps = []
        for kind in rng.choice(["toss", "count", "if", "if", "for"][: 5 if depth < 1 else 4 if depth < 2 else 2], 2):
            bit = int(rng.integers(2))
            if kind == "toss":
                circuit.reset(bit)
                circuit.ry(1.2, bit)
                circuit.measure(bit, bit)
                steps.append(("toss", bit))
            elif kind == "count":
                circuit.store(count, expr.add(count, 1))
                steps.append(("count",))
            elif kind == "for":
                with circuit.for_loop(range(2)):
                    steps.append(("for", block(depth + 1, True)))
            else:
                jump = rng.choice(["break", "continue", ""]) if in_loop else ""
                with circuit.if_test((bits[bit], 1)):
                    steps.append(("if", bit, block(depth + 1, in_loop), jump))
                    if jump:
                        getattr(circuit, f"{jump}_loop")()
        return steps

    circuit.ry(1.2, [0, 1])
    circuit.measure([0, 1], [0, 1])
    with circuit.for_loop(range(2)):
        steps = [("toss", 0), ("toss", 1), ("for", block(0, True))]
    circuit.store(bits[2], expr.greater(count, 1))
    table = np.zeros(8)
    for (first, second, total), chance, _ in paths(steps, (0, 0, 0), 1.0):
        table[4 * first + 2 * second + (total % 4 > 1)] += chance
    return circuit, table


def paths(steps, state, chance):
    """Each way to run the steps: its final bits and count, its probability, and the jump under way."""
    if not steps:
        return [(state, chance, "")]
    (kind, *details), rest = steps[0], steps[1:]
    if kind == "toss":
        odds = np.cos(0.6) ** 2, np.sin(0.6) ** 2
        found = [((*state[: details[0]], v, *state[details[0] + 1 :]), chance * odds[v], "") for v in (0, 1)]
    elif kind == "count":
        found = [((*state[:2], state[2] + 1), chance, "")]
    elif kind == "if":
        taken = [(s, c, jump or details[2]) for s, c, jump in paths(details[1], state, chance)]
        found = taken if state[details[0]] else [(state, chance, "")]
    else:
        rounds = (
            [each] if each[2] == "break" else paths(details[0], *each[:2]) for each in paths(details[0], state, chance)
        )
        found = [(s, c, "") for s, c, _ in itertools.chain(*rounds)]
    return [later for each in found for later in ([each] if each[2] else paths(rest, *each[:2]))]


@pytest.mark.parametrize("seed", range(8))
def test_random_loops_with_jumps(seed):
    circuit, expected = random_program(np.random.default_rng(seed))
    for source in (circuit, qasm3.dumps(circuit)):
        assert_close(gpurw.probability(source, all_bits(3)), expected)


@pytest.mark.parametrize(
    ("program", "function"),
    [
        ("int n = 0; for int i in [0:2] { if (c[i]) n += 2 * i - 1; } out = n > 1;", lambda c: c > 3),
        ("out = popcount(c) == 2;", lambda c: c.bit_count() == 2),
        ("out = int[3](c) / 2 == -1;", lambda c: c in (5, 6)),
        ("uint[2] n = uint[3](c) + 3; out = n == 1;", lambda c: c % 4 == 2),
        ("int i = 0; while (i < 3 && c[i % 3]) { i += 1; } out = i == 2;", lambda c: c == 3),
        ("def first(bit[3] b) -> int { for int i in [0:2] { if (b[i]) return i; } return -1; }"
         "out = first(c) == 1;", lambda c: c % 4 == 2),
        ("if (c == 5) end; out = 1;", lambda c: c != 5),
    ],
)  # fmt: skip
def test_openqasm_3(program, function):
    text = HEADER3 + "qubit[3] q; bit[3] c; bit out; h q; c = measure q;" + program
    records = [f"{c:03b}"[::-1] + str(int(function(c))) for c in range(8)]
    assert_close(gpurw.probability(text, records), np.full(8, 1 / 8))


def test_qiskits_expressions_against_aer():
    aer = pytest.importorskip("qiskit_aer")
    a, b, out = ClassicalRegister(2, "a"), ClassicalRegister(2, "b"), ClassicalRegister(1, "out")
    for condition in (expr.bit_xor(a[0], b[1]), expr.less(a, b), expr.equal(expr.bit_and(a, b), 1)):
        direct = QuantumCircuit(QuantumRegister(5), a, b, out)
        direct.h(range(4))
        direct.measure(range(4), range(4))
        with_variable = direct.copy()  # Aer takes no variable of this type.
        for circuit, holds in ((direct, condition), (with_variable, with_variable.add_var("kept", condition))):
            with circuit.if_test(holds):
                circuit.x(4)
            circuit.measure(4, 4)
        counts = aer.AerSimulator().run(direct, shots=500, seed_simulator=0).result().get_counts()
        records = [key.replace(" ", "")[::-1] for key in counts]
        assert_close(gpurw.probability(with_variable, records), np.full(16, 1 / 16))


def test_loops_with_no_bound_name_a_way_that_works():
    circuit = QuantumCircuit(1, 1)
    circuit.x(0)
    circuit.measure(0, 0)
    bounded = circuit.copy()
    with circuit.while_loop((0, 1)):
        circuit.h(0)
        circuit.measure(0, 0)
    with pytest.raises(gpurw.InputError, match=r"no bound.*for_loop.*break_loop"):
        gpurw.probability(circuit, "0")
    with bounded.for_loop(range(5)):
        with bounded.if_test((0, 0)):
            bounded.break_loop()
        bounded.h(0)
        bounded.measure(0, 0)
    assert gpurw.probability(bounded, "1") == pytest.approx(2**-5)
    with pytest.raises(gpurw.InputError, match="no bound"):
        gpurw.plan(HEADER3 + "qubit q; int i = 0; while (i >= 0) { i += 1; }")


def test_cirqs_arithmetic_and_wide_channels():
    cirq, sympy = pytest.importorskip("cirq"), pytest.importorskip("sympy")
    q, (a, b) = cirq.LineQubit.range(5), sympy.symbols("a b")
    for condition in (
        sympy.Eq((a + b) % 2, 1),
        a - 2 * b < -1,
        a * b - 2,
        sympy.floor(a / 2) >= abs(a - b),
        sympy.Max(a, b**2) > 3,
    ):
        circuit = cirq.Circuit(cirq.H.on_each(q[:4]), cirq.measure(*q[:2], key="a"), cirq.measure(*q[2:4], key="b"))
        circuit += [cirq.X(q[4]).with_classical_controls(condition), cirq.measure(q[4], key="c")]
        records = cirq.Simulator(seed=0).run(circuit, repetitions=150).measurements
        rows = np.unique(np.hstack([records[key] for key in "abc"]), axis=0)
        assert_close(gpurw.probability(circuit, rows), np.full(16, 1 / 16))
    paulis = cirq.DensePauliString("XYZIX")
    for channel in (
        cirq.asymmetric_depolarize(error_probabilities={"XXYXZ": 0.2, "ZIXII": 0.1, "IIIII": 0.7}),
        paulis.with_probability(0.3),
        cirq.MixedUnitaryChannel([(0.6, np.eye(32)), (0.4, cirq.unitary(paulis))]),
    ):
        circuit = cirq.Circuit(cirq.ry(0.4).on_each(q), channel(*q), cirq.H(q[1]))
        density = cirq.DensityMatrixSimulator(dtype=np.complex128).simulate(circuit).final_density_matrix
        assert_close(gpurw.marginals(circuit, range(5)), density.diagonal().real)
    assert gpurw.expectation(cirq.Circuit(cirq.depolarize(0.3, 5)(*q)), "Z2") == pytest.approx(1 - 0.3 * 1024 / 1023)
