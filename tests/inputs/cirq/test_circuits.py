"""Cirq's circuits and its JSON, against Cirq's simulator."""

import json

import numpy as np
import pytest

import gpurw
from tests.support import assert_close, state_of

cirq, sympy = pytest.importorskip("cirq"), pytest.importorskip("sympy")
QUBITS = a, b, c, d = [cirq.GridQubit(1, 0), cirq.GridQubit(0, 1), cirq.NamedQubit("n"), cirq.LineQubit(3)]
s, t = sympy.symbols("s t")


class OwnGate(cirq.testing.SingleQubitGate):
    """Its decomposition is right only up to a phase."""

    def _unitary_(self):
        return cirq.unitary(cirq.X) * 1j

    def _decompose_(self, qubits):
        return cirq.X(*qubits)


def operations(x, y):
    kinds = [
        "XPow",
        "YPow",
        "ZPow",
        "HPow",
        "CZPow",
        "CXPow",
        "SwapPow",
        "ISwapPow",
        "XXPow",
        "YYPow",
        "ZZPow",
        "CCZPow",
        "CCXPow",
    ]
    gates = [getattr(cirq, f"{kind}Gate")(exponent=x, global_shift=0.2) for kind in kinds]
    gates += [
        cirq.rx(x),
        cirq.H,
        cirq.Y,
        cirq.CSWAP,
        cirq.I,
        cirq.FSimGate(x, y),
        cirq.WaitGate(cirq.Duration(nanos=2)),
    ]
    gates += [cirq.PhasedXPowGate(phase_exponent=x, exponent=y, global_shift=0.3), cirq.givens(y), cirq.ms(0.3)]
    gates += [
        cirq.PhasedXZGate(x_exponent=x, z_exponent=y, axis_phase_exponent=0.1),
        cirq.SingleQubitCliffordGate.Y_sqrt,
    ]
    gates += [cirq.MatrixGate(cirq.testing.random_unitary(4, random_state=1)), cirq.QubitPermutationGate([2, 0, 1])]
    gates += [
        cirq.PhasedFSimGate(0.1, 0.2, 0.3, 0.4, 0.5),
        cirq.DiagonalGate([0.1, 0.2, 0.5, 1]),
        cirq.GlobalPhaseGate(1j),
    ]
    gates += [
        cirq.QuantumFourierTransformGate(3),
        cirq.DensePauliString("XY", coefficient=-1j),
        cirq.ParallelGate(cirq.T, 2),
    ]
    gates += [(cirq.H**y).controlled(2, control_values=[0, (0, 1)]), cirq.ControlledGate(cirq.ISWAP**x)]
    rng = np.random.default_rng(0)
    found = [gate.on(*[QUBITS[i] for i in rng.permutation(4)[: gate.num_qubits()]]) for gate in gates]
    inner = cirq.FrozenCircuit(cirq.X(a) ** x, cirq.CZ(a, b))
    return [*found, cirq.CircuitOperation(inner, repetitions=-2).with_qubits(c, d), cirq.T(a).with_tags("tag")]


def theirs(circuit, **values):
    return cirq.final_state_vector(circuit, param_resolver=values, dtype=np.complex128)


@pytest.mark.parametrize("seed", range(3))
def test_every_kind_of_gate_with_its_phase(seed):
    circuit = cirq.Circuit(cirq.H.on_each(QUBITS), operations(*np.random.default_rng(seed).uniform(-3, 3, 2)))
    circuit += cirq.testing.random_circuit(QUBITS, 10, 0.8, random_state=seed)
    assert_close(state_of(cirq.to_json(circuit)), theirs(circuit))
    circuit += [OwnGate().on(a), OwnGate().on(b).controlled_by(c)]
    assert_close(state_of(circuit.freeze()), theirs(circuit))


def test_symbols_are_parameters():
    circuit = cirq.Circuit(cirq.H.on_each(QUBITS), operations(2 * t - s, s * t**2))
    assert gpurw.plan(circuit).parameters == ("s", "t")
    assert_close(state_of(cirq.to_json(circuit), s=0.7, t=-1.3), theirs(circuit, s=0.7, t=-1.3))
    circuit += [cirq.rz(sympy.sin(t)).on(a), cirq.global_phase_operation(sympy.exp(sympy.I * s))]
    assert_close(state_of(circuit, s=0.7, t=-1.3), theirs(circuit, s=0.7, t=-1.3))


def test_an_inverted_measurement_leaves_the_state():
    assert gpurw.amplitude(cirq.Circuit(cirq.X(a), cirq.measure(a, invert_mask=(True,))), "1") == 1


class Opaque(cirq.testing.SingleQubitGate):
    pass


@pytest.mark.parametrize(
    ("operation", "message"),
    [
        (cirq.XPowGate(dimension=3).on(cirq.LineQid(0, 3)), "has dimension 3"),
        (cirq.IdentityGate(qid_shape=(3,)).on(cirq.LineQid(0, 3)), "has dimension 3"),
        (Opaque().on(d), r"moment 0: 'Opaque' on q\(3\) is opaque"),
        (cirq.ParallelGate(Opaque(), 2).on(c, d), "'ParallelGate' on n is opaque"),
        (cirq.depolarize(0.1).on(d), r"'depolarize\(p=0.1\)' on q\(3\) is noise"),
        (cirq.CircuitOperation(cirq.FrozenCircuit(cirq.X(d)), repetitions=10**9, use_repetition_ids=False), "limit"),
        (cirq.X(d) ** sympy.floor(t), "uses 'floor'"),
        (cirq.X(d).with_classical_controls("m"), "the key 'm' before it is measured"),
    ],
)
def test_refusals_name_the_users_gate(operation, message):
    with pytest.raises(gpurw.InputError, match=message):
        gpurw.plan(cirq.Circuit(operation))


def test_json_never_runs_code(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w') and 1"
    inner = cirq.CircuitOperation(cirq.FrozenCircuit(cirq.X(d) ** (t + 1)), param_resolver={"t": 0.125})
    text = cirq.to_json(cirq.Circuit(inner), indent=None)
    assert_close(state_of(text), theirs(cirq.Circuit(inner)))
    symbol = '{"cirq_type": "sympy.Symbol", "name": "t"}'
    for old, new in [(symbol, code), (symbol, {code: 1}), (symbol, [code]), ("0.125", code), ("0.0", code)]:
        assert old in text
        with pytest.raises(gpurw.InputError, match="not valid Cirq JSON: the field"):
            gpurw.plan(text.replace(old, json.dumps(new)))
    assert not list(tmp_path.iterdir())
