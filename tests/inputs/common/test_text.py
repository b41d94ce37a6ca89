"""OpenQASM 2 and 3 and qsim: what they mean, how they are saved, and what is refused."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import library

import gpurw
from tests.support import HEADER, HEADER3, QISKIT, assert_close, random_circuit, state, state_of

ROOT_HALF = np.sqrt(0.5)


@pytest.mark.parametrize(
    ("body", "bits", "expected"),
    [
        ("qreg q[1]; rx(-pi) q[0];", "1", 1j),
        ("qreg q[1]; rx(1e-9) q[0];", "1", -5e-10j),
        ("qreg q[1]; h q; rz(1e-200) q; h q;", "1", -5e-201j),
        ("qreg q[1]; ry(3.0e-01) q[0];", "1", np.sin(0.15)),
        ("qreg q[1]; rz(2*pi) q[0];", "0", -1),
        ("qreg q[1]; x q; rz(1) q;", "1", np.exp(0.5j)),
        ("qreg q[1]; x q; p(1) q;", "1", np.exp(1j)),
        ("qreg q[2]; x q; crz(1) q[0], q[1];", "11", np.exp(0.5j)),
        ("qreg q[2]; x q; cu1(1) q[0], q[1];", "11", np.exp(1j)),
        ("qreg q[3];", "000", 1),
        ("qreg q[3]; id q;", "010", 0),
        ("qreg a[2]; qreg idle[1]; qreg b[2]; x a[1]; cx a, b;", "01 0 01", 1),
        ("qreg q[70]; h q[69]; cx q[69], q[0]; t q[0];", "1" + "0" * 68 + "1", 0.5 + 0.5j),
        ("qreg q[1]; creg c[1]; reset q; h q; barrier q; measure q -> c; barrier q;", "1", ROOT_HALF),
        ("gate swap a, b { x a; } qreg p[2]; swap p[0], p[1];", "10", 1),
        ("gate g(z, a) q { rx(z - 2 * a) q; } qreg q[1]; g(3, 1) q;", "0", np.cos(0.5)),
    ],
)
def test_inputs_that_have_broken_other_simulators(body, bits, expected):
    assert gpurw.amplitude(HEADER + body, bits) == pytest.approx(expected, rel=1e-13, abs=0)


@pytest.mark.slow
def test_a_million_tiny_angles_add_up():
    levels = "".join(f"gate g{i + 1} q {{ {f'g{i} q; ' * 10}}}\n" for i in range(3))
    text = HEADER + f"gate g0 q {{ {'rz(1e-9) q; ' * 1000}}}\n{levels}qreg q[1]; h q; g3 q; h q;"
    assert gpurw.amplitude(text, "1") == pytest.approx(-1j * np.sin(5e-4), rel=1e-12, abs=0)


@pytest.mark.parametrize("seed", range(5))
def test_qiskits_exports(seed):
    rng = np.random.default_rng(seed)
    circuit, values = random_circuit(rng, 4, 30), rng.uniform(-1, 1, 16)
    circuit.global_phase = 0
    assert_close(state_of(qasm2.dumps(circuit)), state(circuit))
    circuit.compose(library.efficient_su2(4, reps=1), inplace=True)
    circuit.append(library.RZXGate(0.3), [1, 0])
    named = {f"_θ_{i}_": value for i, value in enumerate(values)}
    ours, theirs = state_of(qasm3.dumps(circuit), **named), state(circuit, values)
    assert_close(ours, theirs)


def test_openqasm_3_modifiers_and_phases():
    text = HEADER3 + """
        input angle theta; input float[64] alpha; const int n = 3; qubit[n] q; qubit r; bit[n] c;
        gate g(z, a) x, y { ry(z) x; gphase(a); cx x, y; }
        h q; t r; gphase(theta / 2);
        ctrl @ g(theta, 0.2) r, q[0], q[-1];
        negctrl(2) @ inv @ g(0.5, 2 * alpha) q[0], q[1], q[2], r;
        pow(-2) @ ctrl @ sx q[1], r;
        ctrl @ gphase(0.7) q[2];
        pow(0.5) @ x r;
        for int i in [0:n - 2] { crz(sin(alpha) * (i + 1)) q[i], q[i + 1]; }
        let ends = q[{0, 2}];
        U(0.1, 0.2, π) ends;
        c = measure q;
    """  # fmt: skip
    theta, alpha, circuit = 0.9, -0.4, QuantumCircuit(4)

    def g(z, a):
        inner = QuantumCircuit(2, global_phase=a)
        inner.ry(z, 0)
        inner.cx(0, 1)
        return inner.to_gate()

    circuit.h([0, 1, 2])
    circuit.t(3)
    circuit.global_phase = theta / 2
    circuit.append(g(theta, 0.2).control(1, annotated=True), [3, 0, 2])
    circuit.append(g(0.5, 2 * alpha).inverse().control(2, ctrl_state=0, annotated=True), [0, 1, 2, 3])
    circuit.cx(1, 3)
    circuit.p(0.7, 2)
    circuit.sx(3)
    circuit.crz(np.sin(alpha), 0, 1)
    circuit.crz(2 * np.sin(alpha), 1, 2)
    circuit.u(0.1, 0.2, np.pi, [0, 2])
    assert gpurw.plan(text).parameters == ("alpha", "theta")
    assert_close(state_of(text, theta=theta, alpha=alpha), state(circuit))
    assert gpurw.amplitude(HEADER3 + "x $2; cx $2, $0;", "101") == 1


def test_the_qsim_format():
    text = "3\n0 h 0\n0 x_1_2 1\n0 y_1_2 2\n1 cz 0 1\n1 t 2\n2 hz_1_2 0\n"
    text += "3 fs 1 2 0.3 0.7\n4 c 0 rx 1 0.2\n5 is 0 2\n6 m 0 1\n"
    circuit, c, s = QuantumCircuit(3), np.cos(0.3), -1j * np.sin(0.3)
    circuit.h(0)
    circuit.sx(1)
    circuit.unitary(np.array([[1, -1], [1, 1]]) * (0.5 + 0.5j), 2)
    circuit.cz(0, 1)
    circuit.t(2)
    circuit.unitary([[0.5 + 0.5j, -ROOT_HALF * 1j], [ROOT_HALF, 0.5 + 0.5j]], 0)
    circuit.unitary([[1, 0, 0, 0], [0, c, s, 0], [0, s, c, 0], [0, 0, 0, np.exp(-0.7j)]], [1, 2])
    circuit.crx(0.2, 0, 1)
    circuit.iswap(0, 2)
    assert_close(state_of(text), state(circuit))


TEXTS = {
    "qasm2": "// café\n" + HEADER + "qreg q[2];\n\nh q[0]; // naïve\nt q[0];\ncx q[0], q[1];\n",
    "qasm3": "/* café */\n" + HEADER3 + "qubit[2] q;\n\nh q[0];\nt q[0];\ncx q[0], q[1];\n",
    "qsim": "# café\n2\n\n0 h 0\n1 t 0\n2 cnot 0 1\n",
    "qc": "# café END\n.v a b\n\nBEGIN\nH a\nT\ta\ntof a b\nEND\n",
    "quipper": 'Inputs: 0:Qbit, 1:Qbit\nComment["café"]()\nQGate["H"](0)\n\nQGate["T"](0)\n'
    'QGate["not"](1) with controls=[+0]\nOutputs: 0:Qbit, 1:Qbit\n\n',
}


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"])
def test_files_as_people_save_them_and_with_no_telling_name(write, kind, encoding):
    for line_end in ("\n", "\r\n", "\r"):
        path = write("circuit.txt", TEXTS[kind].replace("\n", line_end).encode(encoding))
        assert gpurw.amplitude(path, "11") == pytest.approx(0.5 + 0.5j)


DOUBLING = "gate g0 a { }\n" + "".join(f"gate g{i + 1} a {{ g{i} a; g{i} a; }}\n" for i in range(40))
REFUSED = [
    (HEADER + "qreg q[3];\nh q;\nbarrier q;\nreset q[2];", r":6: 'reset' on q\[2\] after it was used"),
    (HEADER + "qreg q[2]; creg c[2];\nmeasure q -> c;\nrz(1) q[1];", r":5: 'rz' on q\[1\] comes after a measurement"),
    (
        HEADER + "qreg q[2]; creg c[2]; measure q[0] -> c[0];\nif (c == 1) x q[1];",
        r":4: 'measure' on q\[0\] has an outcome that is used",
    ),
    (HEADER + "opaque magic a;\ngate g a { magic a; }\nqreg q[2];\ng q[1];", r":6: 'magic' on q\[1\] is opaque"),
    (HEADER + "qreg q[1];\nfoo q;", r":4: 'foo' is not defined"),
    (HEADER + "qreg q[1];\nrz(1e999) q;", r":4: .*(inf|finite)"),
    (HEADER + "qreg q[1];\nrz(1e999 - 1e999) q;", r":4: .*nan"),
    (HEADER + "gate g(a) q { rz(1 / a) q; }\nqreg q[1];\ng(0) q;", r":5: .*zero"),
    (HEADER + "qreg q[1000000000];", r":3: .*1,000,000,000 qubits, past the limit"),
    (HEADER + "qreg q[1]; creg c[1000000000];", "classical bits, past the limit"),
    (HEADER + "qreg q[1]; x q[99999999999999999999999];", "too large"),
    (HEADER + DOUBLING + "qreg q[1];\ng40 q;", r":45: .*past the limit"),
    (HEADER + "qreg q[1000000];\n" + "h q;\n" * 100, r":14: .*past the limit"),
    (HEADER, "declares no qubits"),
    (HEADER + 'include "other.inc";', "only a circuit read from a file"),
    (HEADER3 + "qubit[2] q;\nx q;\nreset q[1];", r":5: 'reset' on q\[1\] after it was used"),
    (HEADER3 + "qubit q; bit c;\nc = measure q;\nh q;", r":5: 'h' on q comes after a measurement"),
    (HEADER3 + "qubit[2] q; bit c = measure q[0];\nif (c) { x q[1]; }", r":4: 'measure' on q\[0\] has an outcome"),
    (HEADER3 + "qubit[1000000000] q;", "past the limit"),
    (HEADER3 + "x $1000000000;", "past the limit"),
    (HEADER3 + DOUBLING + "qubit q;\ng40 q;", "past the limit"),
    (HEADER3 + "qubit q;\npow(1000000000000) @ h q;", r":4: .*past the limit"),
    (HEADER3 + "qubit q;\npow(4000) @ pow(4000) @ h q;", "past the limit"),
    (HEADER3 + "qubit q;\nctrl(1000000000) @ h q;", "takes 0 angles and 1000000001 qubits"),
    (HEADER3 + "qubit q;\nfor int i in [0:99999] { for int j in [0:99999] { h q; } }", "past the limit"),
    (HEADER3 + "qubit q;\nrz(9 ** 9 ** 9) q;", "finite"),
    (HEADER3 + "qubit q;\nrz(1 / 2) q;", "integer division"),
    (HEADER3 + "gate g a { g a; }\nqubit q;", ":3: the gate 'g' is not defined"),
    (HEADER3 + "qubit[2] q;\ncx q[0], q[0];", "twice"),
    (HEADER3 + "qubit[2] q;\nh q[2];", "out of range"),
    (HEADER3 + "qubit q;\nh q\nx q;", ":5: "),
    (HEADER3 + "qubit q;\nconst int i = 1;\ni += 1;", ":5: 'i' is a constant"),
    (HEADER3 + "qubit q;\nwhile (true) { x q; }", ":4: 'while' is a loop with no bound"),
    (HEADER3 + "qubit q;\npragma qiskit.simulator noise", ":4: the pragma 'qiskit.simulator noise' is one that"),
    (HEADER3 + "qubit q;\n@noise.flip 0.1\nx q;", ":4: the annotation '@noise.flip' is one that"),
    (HEADER3 + "gate g a {\n#pragma braket noise bit_flip(0.1) a\n}\nqubit q;", ":3: the gate 'g' holds a pragma"),
    (HEADER3 + "qubit q;\ndefcal x $0 { }", ":4: 'defcal' is outside"),
    (HEADER3 + "def f(qubit a) { f(a); }\nqubit q; f(q);", "nested too deeply"),
    (HEADER3 + "qubit q;\nint i;\nrx(i) q;", ":5: 'i' is read before it has a value"),
    (HEADER3 + "qubit q;\nbreak;", ":4: a break statement cannot be outside a loop"),
    (HEADER3 + "qubit q; bit c = measure q; float a = 0;\nif (c) a = 1; rx(a) q;", ":4: .*depends on a measurement"),
    ('Inputs: 0:Qbit\nQGate["E"](0)\nOutputs: 0:Qbit\n', ":2: 'E' on 1 wires is not a gate"),
    (".v a b\n.i a\n.c 1 1\nBEGIN\nH a\nEND\n", "'.c' must give 0 or 1 for each of the 1 wires"),
    ("2\n0 h 0\n1 warp 1\n", ":3: 'warp' is not a gate"),
    ("2\n0 cz 0 2\n", ":2: qubits must be different numbers below 2"),
    ("1\n0 rz 0 nan\n", ":2: .*finite"),
    (".v a\nBEGIN\nH a\n", "END"),
    (".v a\nBEGIN\nH b\nEND\n", "'b' is missing"),
    ('Inputs: 0:Qbit\nQGate["H"](0)\n', "Outputs"),
    ('Inputs: 0:Qbit\nQMeas(0)\nQGate["H"](0)\nOutputs: 0:Qbit\n', ":3: 'H' on qubit 0 comes after a measurement"),
    ('{"version": 2}\n', "not valid PyZX JSON"),
    ("hello\nworld", "no format"),
    ("\n \n", "is empty"),
    ("nowhere.qasm", "cannot read nowhere.qasm: No such file"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[f"{i}" for i in range(len(REFUSED))])
def test_refusals(text, message):
    with pytest.raises(gpurw.InputError, match=message):
        gpurw.plan(text)


@pytest.mark.parametrize(("header", "qubit"), [(HEADER, "qreg q[1];"), (HEADER3, "qubit q;")], ids=["2", "3"])
def test_include_reads_only_the_circuits_own_folder(write, tmp_path, header, qubit):
    outside = write("outside.inc", "gate flip a { x a; }")
    write("own/gates.inc", "// é\ngate flip a {\n x a; }".encode("utf-16"))
    write("own/loop.inc", 'include "loop.inc";')
    (tmp_path / "own" / "link.inc").symlink_to(outside)

    def including(name):
        return gpurw.amplitude(write("own/circuit.qasm", f'{header}include "{name}";\n{qubit} flip q;'), "1")

    assert including("gates.inc") == 1
    for name, message in [
        ("../outside.inc", "outside"),
        (outside, "outside"),
        ("link.inc", "outside"),
        ("loop.inc", "itself"),
        ("no.inc", "no such"),
    ]:
        with pytest.raises(gpurw.InputError, match=f"circuit.qasm:3: cannot include .*{message}"):
            including(name)


def test_a_chain_of_operators_that_would_crash_qiskit_is_refused():
    def program(terms):
        return HEADER + f"gate g(a) q {{ p({'+'.join('a' * terms)}) q; }}\nqreg q[1]; x q; g(0.001) q;"

    terms = 2000 if QISKIT >= (2, 6) else 200  # Older releases run out of recursion sooner, which is a refusal.
    assert gpurw.amplitude(program(terms), "1") == pytest.approx(np.exp(1e-3j * terms), rel=1e-12)
    with pytest.raises(gpurw.InputError, match=r":3: .*more operators"):
        gpurw.amplitude(program(1_000_000))
