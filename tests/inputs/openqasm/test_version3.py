"""OpenQASM 3 by its specification."""

import math
import re
import warnings

import numpy as np
import openqasm3
import pytest
from qiskit import QuantumCircuit, qasm3
from qiskit.circuit import library
from scipy.linalg import fractional_matrix_power

import gpurw
from gpurw.inputs.openqasm.statements import Parser
from tests.support import HEADER3, assert_close, random_circuit, state, state_of

EVERY_RULE = """OPENQASM 3.1;
include "stdgates.inc";
input angle[8] θ; output bit[2] r; qreg a[2]; creg b[2]; qubit c; qubit[0x2] d;
const float k = -2 ** -3 ** 2 * (1 + .5e-3) / 1_0 - 2. % 0b11 - 0o7;
bool t = !true || 1 < 2 && 3 >= 4 == (~5 | 6 ^ 7 & 8 << 1 >> 2) != false;
duration gap = 2.5 us; stretch s; duration other = durationof({ x c; });
bit[4] e = "01_10"; bit f = measure c; uint[3] u = uint[3](e[0:2]);
gate g(p, q,) x, y { ctrl(1) @ negctrl @ inv @ pow(0.5) @ U(p, q, sin(π)) x, y, ; gphase(p); ctrl @ gphase(q) x; }
gate none() x { }
def sub(qubit[2] x, qubit y, int[4] n) -> bit { return measure y; }
def other_sub() { return; }
pragma some text; here
@bind here
x[gap] a[{0, 1}], d[0:1], d[:], d[1:], d[:1], d[0:2:3], $3;
let both = a ++ d[0:1];
b = measure a; b[0] = measure c; measure c -> b[1]; measure a; reset a[0]; barrier; barrier a, c;
u += 1; e[1] = f; u **= 2; sub(a, c, 1);
if (f) x c; else if (b == 2) { h c; } else { }
for uint i in [0:2:4] { continue; } for float j in {1.0, 2} rx(j) c;
while (f) { break; } box[gap] { delay[gap] a; } { end; }
switch (u) { case 1, 2 { x c; } case 3 { } default { h c; } }
"""


def test_the_parser_gives_the_reference_parsers_tree():
    ours, theirs = Parser(EVERY_RULE).program(), openqasm3.parse(EVERY_RULE).statements
    assert ours == theirs
    assert [statement.line for statement in ours] == [statement.span.start_line for statement in theirs]


@pytest.mark.parametrize(
    "text", ["h q\nx q;", "rx(1 q;\n", "h q[\n;", "gate g {\n}", "\nqubit 3;", "x q; }", "if x q;"]
)
def test_syntax_errors_are_where_the_reference_parser_puts_them(text):
    text = HEADER3 + "qubit q;\n" + text
    with pytest.raises(openqasm3.parser.QASM3ParsingError) as theirs:
        openqasm3.parse(text)
    located = re.match(r"L(\d+)", str(theirs.value))
    line = located[1] if located else theirs.value.__cause__.args[0].offendingToken.line
    with pytest.raises(gpurw.InputError, match=f"<text>:{line}: invalid OpenQASM 3"):
        gpurw.plan(text)


def specified_u(theta, phi, lam):
    turn = np.exp(1j * theta)
    first_row = [1 + turn, -1j * np.exp(1j * lam) * (1 - turn)]
    return np.array([first_row, [1j * np.exp(1j * phi) * (1 - turn), np.exp(1j * (phi + lam)) * (1 + turn)]]) / 2


U = specified_u(2.5, 0.4, 1.9)


@pytest.mark.parametrize(
    ("call", "matrix"),
    [
        ("ctrl @ U(2 * pi, 0, 0)", np.eye(2)),
        ("ctrl @ U(2.5, 0.4, 1.9)", U),
        ("ctrl @ inv @ pow(2) @ U(2.5, 0.4, 1.9)", np.linalg.inv(U @ U)),
        ("ctrl @ pow(0.3) @ U(2.5, 0.4, 1.9)", fractional_matrix_power(U, 0.3)),
        ("ctrl @ outer", U * np.exp(0.2j)),
        ("controlled", U),
        ("ctrl @ u3(2.5, 0.4, 1.9)", U * np.exp(-0.5j * (2.5 + 0.4 + 1.9))),
        ("cu(2.5, 0.4, 1.9, 0)", U * np.exp(-1.25j)),
    ],
)
def test_u_under_a_control(call, matrix):
    gates = "gate inner a { U(2.5, 0.4, 1.9) a; } gate outer a { inner a; gphase(0.2); }"
    text = f"{HEADER3}{gates} gate controlled a, b {{ ctrl @ inner a, b; }} qubit[2] q; h q[0]; ry(1) q[1];"
    start = np.array([np.cos(0.5), np.sin(0.5)]) / np.sqrt(2)
    assert_close(state_of(f"{text} {call} q[0], q[1];"), np.concatenate([start, matrix @ start]))


def test_u_where_only_a_global_phase_is_at_stake():
    assert_close(state_of(HEADER3 + "qubit q; U(2.5, 0.4, 1.9) q;"), U[:, 0] * np.exp(-1.25j))
    assert_close(state_of(HEADER3 + "qubit q; pow(0.3) @ U(2.5, 0.4, 1.9) q;"), fractional_matrix_power(U, 0.3)[:, 0])
    assert_close(state_of("OPENQASM 3; gate x a { U(π, 0, π) a; gphase(-π / 2); } qubit q; x q;"), np.array([0, 1]))


@pytest.mark.parametrize("seed", range(3))
def test_qiskits_exports_without_the_standard_library(seed):
    circuit = random_circuit(np.random.default_rng(seed), 4, 30)
    circuit.append(library.UGate(1, 2, 3).control(2, annotated=False), [0, 1, 2])
    ours, theirs = state_of(qasm3.dumps(circuit, includes=())), state(circuit)
    assert_close(ours * np.vdot(ours, theirs), theirs)  # Qiskit's exporter drops global phases.


@pytest.mark.parametrize(
    ("declarations", "expression", "radians"),
    [
        ("const angle a = -pi / 2;", "a / 2", 3 * math.pi / 4),
        ("angle a = 7;", "a", 7 - math.tau),
        ("angle[3] a = 0.9;", "a", math.pi / 4),
        ("angle[2] a = pi / 4; angle[2] b = 3 * pi / 4;", "float(a) + float(b)", math.pi),
        ("angle[4] a = 7 * pi / 8;", "a / 2", 3 * math.pi / 8),
        ("angle[4] a = 9 * pi / 8;", "a * 2", math.pi / 4),
        ("angle[4] a = 9 * pi / 8;", "a << 1", math.pi / 4),
        ("angle[4] a = pi / 4;", "-a", 7 * math.pi / 4),
        ("angle[4] a = 7 * pi / 8; angle[4] b = pi / 4;", "a / b", 3),
        ("angle a = 1; angle b = 2;", "a - b", math.tau - 1),
        ("angle a = 4; a += a;", "a", 8 - math.tau),
        ("", "angle[2](-1.5)", 3 * math.pi / 2),
        ('angle[4] a = "0110";', "a", 3 * math.pi / 4),
        ("uint[2] k = 7; int[3] m = 5;", "k - m", 6),
        ("def twice(angle x) -> angle { return x * 2; }", "twice(-1.0)", math.tau - 2),
        ("float x = 0; for angle a in {-1, 1} { x += float(a); }", "x", math.tau),
        ("float x = 0; for _ in [0:1] { for y in {1, 0.25} { x += y; } }", "x", 2.5),
    ],
)
def test_angles_wrap_and_round(declarations, expression, radians):
    found = state_of(f"{HEADER3}{declarations} qubit q; ry({expression}) q;")
    assert_close(found, np.array([math.cos(radians / 2), math.sin(radians / 2)]))


@pytest.mark.parametrize(
    ("kind", "radians"), [("angle", math.pi - 0.5), ("angle[3]", 3 * math.pi / 4), ("float", -0.5)]
)
def test_inputs_wrap_and_round(kind, radians):
    text = f"{HEADER3}input {kind} a; qubit q; ry(a / 2) q;"
    assert state_of(text, a=-1.0)[1] == pytest.approx(math.sin(radians / 2), abs=1e-14)
    assert gpurw.amplitude(text, "1", parameters=[-1.0]) == pytest.approx(math.sin(radians / 2), abs=1e-14)


def test_an_array_of_inputs_that_are_declared_out_of_order_warns():
    text = HEADER3 + "input float b; input float a; qubit q; ry(a) q; rz(b) q;"
    for query in (
        lambda values: gpurw.plan(text).probabilities("1", parameters=values),
        lambda values: abs(gpurw.amplitude(text, "1", parameters=values)) ** 2,
        lambda values: (1 - gpurw.expectation(text, "Z0", parameters=values)) / 2,
        lambda values: (1 - gpurw.plan_expectation(text, "Z0")(values)) / 2,
        lambda values: gpurw.marginals(text, [0], parameters=values)[1],
    ):
        with pytest.warns(UserWarning, match=r"by name \(a, b\).*another order \(b, a\)"):
            assert query([1.0, 0.0]) == pytest.approx(math.sin(0.5) ** 2)
        with warnings.catch_warnings(action="error"):
            query({"a": 1.0, "b": 0.0})
    with warnings.catch_warnings(action="error"):
        assert gpurw.expectation(text, "Z0", parameters={"a": [1.0, 2.0], "b": 0.0}).shape == (2,)


SUBROUTINES = f"""{HEADER3}
def ladder(qubit[3] r, float turn, int skip) -> int {{
    int done = 0;
    for int i in [0:5] {{
        if (i == skip) continue;
        if (i > 2) {{ return done; }}
        ry(turn * (i + 1)) r[i];
        done += 1;
    }}
    return -1;
}}
def flip(qubit a) {{ x a; }}
qubit[4] q; stretch gap; duration d = 2 * 10ns; int turn = 5;
int n = ladder(q[1:3], 0.3, 1);
@reversible
flip(q[n - 2]);
box[d] {{ delay[gap] q; }}
switch (turn) {{ case 4 {{ x q; }} default {{ cx q[1], q[2]; }} }}
end;
h q;
"""


def test_subroutines_variables_and_timing():
    circuit = QuantumCircuit(4)
    circuit.ry(0.3, 1)
    circuit.ry(0.9, 3)
    circuit.x(0)
    circuit.cx(1, 2)
    assert_close(state_of(SUBROUTINES), state(circuit))


def test_a_pragma_in_an_included_file_ends_with_its_line(write):
    write("own.inc", "#pragma braket verbatim\nx q;\n")
    assert gpurw.amplitude(write("main.qasm", HEADER3 + 'qubit q; include "own.inc"; s q;'), "1") == 1j
