"""The command line."""

import io
import json
import subprocess
import sys

import numpy as np
import pytest
from qiskit import qasm2

import gpurw
from tests.support import HEADER, HEADER3, ROOT, assert_close, dense_graph_state

TEXT = HEADER + "qreg a[2]; qreg b[1]; ry(1) a[0]; cx a[0], b[0]; t b[0]; x a[1];\n"
LOW, HIGH = np.cos(0.5), np.sin(0.5) * np.exp(1j * np.pi / 4)  # the amplitudes of 010 and 111


@pytest.fixture
def circuit(write):
    return write("circuit.qasm", TEXT)


def amplitudes(out):
    return {row["bits"]: complex(row["real"], row["imag"]) for row in json.loads(out)["results"]}


def test_json(cli, circuit):
    status, out, err = cli("amplitude", circuit, "111", "--json", "000")
    printed = json.loads(out)
    assert (status, err, set(printed)) == (0, "", {"results", "plan", "seconds"})
    expected = {
        "real": HIGH.real,
        "imag": HIGH.imag,
        "probability": abs(HIGH) ** 2,
        "log2_magnitude": np.log2(abs(HIGH)),
    }
    assert printed["results"][0] == pytest.approx({"bits": "111", **expected})
    assert printed["results"][1] == {"bits": "000", "real": 0, "imag": 0, "probability": 0, "log2_magnitude": None}
    keys = {"vertices", "width", "log2_multiplications", "log2_paper_flops", "peak_bytes", "slices"}
    assert keys <= set(printed["plan"]) == set(json.loads(cli("plan", circuit, "--json")[1]))


def test_tables_csv_stars_and_bit_order(cli, circuit):
    assert cli("amplitude", circuit)[1].split()[5:7] == ["000", "0"]
    rows = [line.split(",") for line in cli("amplitude", circuit, "*1*", "010", "--csv")[1].splitlines()]
    assert [row[0] for row in rows] == ["bits", "010", "011", "110", "111", "010"]
    assert_close([float(row[1]) for row in rows[1:]], [LOW, 0, 0, HIGH.real, LOW])
    flipped = HEADER + "qreg q[3]; x q[0];\n"
    circuit.write_text(flipped)
    assert amplitudes(cli("amplitude", circuit, "0**", "--bit-order", "qiskit", "--json")[1]) == {
        "000": 0,
        "001": 1,
        "010": 0,
        "011": 0,
    }


def test_a_magnitude_that_underflows(cli, write):
    path = write("wide.qasm", HEADER + "qreg q[5000]; ry(2) q;")
    (row,) = json.loads(cli("amplitude", path, "--json")[1])["results"]
    assert row["real"] == 0 and row["log2_magnitude"] == pytest.approx(5000 * np.log2(np.cos(1)), rel=1e-13)


def test_parameters_plans_and_standard_input(cli, tmp_path, monkeypatch):
    def feed(data):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))

    text, saved = (HEADER3 + "input float a; qubit q; ry(2 * a) q;").encode(), tmp_path / "saved"
    feed(text)
    assert amplitudes(cli("amplitude", "-", "1", "--param", "a=pi/6", "--json")[1]) == pytest.approx({"1": 0.5})
    feed(text)
    assert "parameters" in cli("plan", "-", "-o", saved, "--plot", tmp_path / "plan.svg", "--initial-state", "1")[1]
    feed(b"0\n")
    assert amplitudes(cli("amplitude", saved, "--bits-file", "-", "--param", "a=-pi/6", "--json")[1]) == pytest.approx(
        {"0": 0.5}
    )
    assert "no value for the parameters a" in cli("amplitude", saved)[2]
    assert "needs the circuit" in cli("sample", saved)[2] and b"<svg" in (tmp_path / "plan.svg").read_bytes()


def test_slices_are_reported(cli, write):
    path = write("dense.qasm", qasm2.dumps(dense_graph_state(np.random.default_rng(0), 36)))
    printed = json.loads(cli("amplitude", path, "--memory", "40kB", "--json")[1])
    assert printed["plan"]["slices"] > 1 and printed["plan"]["peak_bytes"] <= 40000
    assert printed["results"][0]["real"] == pytest.approx(gpurw.amplitude(path).real, rel=1e-9, abs=0)
    assert "overhead" in cli("plan", path, "--memory", "40kB")[1]


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        b"010\n111\n",
        b"\xef\xbb\xbf010\r\n\r\n111",
        "bitstring\n010\n111\n".encode("utf-16"),
        b"# caf\xe9\n01 0\n11 1\n",
        b'Run 4\n\nbits,count\n"010",1\n"111",1\n,\n',
        b"id;bits\n1;010\n2;111\n",
        b"bits count\n01 0 1\n11 1 1\n",
        b"0,1,0\n1,1,1\n",
        b"q0\tq1\tq2\n0\t1\t0\n1\t1\t1\n",
        b"q1,note,q0,q2\n1,fine,0,0\n1,fine,1,1\n",
        b"c[2] c[0] c[1]\n0 0 1\n1 1 1\n",
        b",0,1,2\n0,0,1,0\n1,1,1,1\n",
        b"0.000000e+00 1.000000e+00 0.000000e+00\n1.0 1.0 1.0\n",
        b"bits,count\n010,12.0\n111,1.2E+01\n",
        b"[[0.0, 1.0, 0.0], [1, 1, 1]]",
        b'["010", "111"]',
        b"{'01 0': 1, '11 1': 1}",
        b"[[0, 1, 0], [1, 1, 1]]",
        npy([[0, 1, 0], [1, 1, 1]]),
        npy(np.array([[0, 1, 0], [1, 1, 1]], bool)),
        npy(["010", "111"]),
    ],
    ids=range(21),
)
def test_bitstring_files(cli, circuit, write, content):
    assert amplitudes(cli("amplitude", circuit, "--bits-file", write("bits", content), "--json")[1]) == pytest.approx(
        {"010": LOW, "111": HIGH}
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"010\n10\n", "bits:2: the bitstring '10' has 2 bits"),
        (b"010\n0x1\n", "bits:2: "),
        (b"010,11\n", "header row"),
        (b"010 1\n", "has 4 bits"),
        (b"O10\n111\n", "bits:1: "),
        (b"bits\n", "no bitstrings"),
        (b"bits,count\n010,-1\n", "count '-1'"),
        (b"bits,count\n010,1.000\n", "in thousands"),
        (b"q0,q1,q2\nNaN,1,0\n1,1,1\n", "bits:2: "),
        (b"q0,q1,q2\n#DIV/0!,1,0\n1,1,1\n", "bits:2: "),
        (b"q0,q1,q1\n1,1,1\n", "same title"),
        (b"about 0,1,0\n1,1,1\n", "bits:1: "),
        (b"bits\nlost\n111\n", "bits:2: "),
        (b"n/a\n111\n", "bits:1: "),
        (b"1.1E+02\n", "bits:1: "),
        (b"\x0b\n111\n", "bits:1: "),
        (npy([2, 7, 1]), "only 0 and 1"),
        (npy([[0, 1, 0]])[:-5], "bits: "),
        (npy(np.array([{}])), "pickle"),
        (b"\x00\x01\xff" * 9, "text"),
    ],
    ids=range(20),
)
def test_bad_bitstring_files(cli, circuit, write, content, message):
    status, out, err = cli("amplitude", circuit, "--bits-file", write("bits", content))
    assert (status, out) == (2, "") and message in err


@pytest.mark.parametrize(("order", "bits"), [("gpurw", "110"), ("qiskit", "011")])
def test_numbered_columns_settle_the_order(cli, circuit, write, order, bits):
    path = write("bits", "q2,q0,q1\n0,1,1\n")
    assert list(amplitudes(cli("amplitude", circuit, "--bits-file", path, "--bit-order", order, "--json")[1])) == [bits]


def test_expect_marginals_and_xeb(cli, circuit, write):
    assert float(cli("expect", circuit, "-Z1+0.5*Z0")[1]) == pytest.approx(1 + 0.5 * np.cos(1))
    rows = json.loads(cli("marginals", circuit, "1,0", "--json")[1])["results"]
    assert {row["bits"]: row["probability"] for row in rows} == pytest.approx(
        {"00": 0, "01": 0, "10": LOW**2, "11": 1 - LOW**2}
    )
    printed = json.loads(cli("xeb", circuit, "--bits-file", write("bits", "bits,count\n010,3\n000,1\n"), "--json")[1])
    assert printed == pytest.approx({"fidelity": 6 * LOW**2 - 1, "standard_error": 2 * LOW**2, "shots": 4})


def test_sample_follows_the_final_measurements(cli, circuit, write):
    lines = cli("sample", circuit, "--shots", 50, "--seed", 1)[1].split()
    assert len(lines) == 50 and set(lines) == {"010", "111"}
    rows = json.loads(cli("sample", circuit, "--shots", 50, "--seed", 1, "--counts", "--probabilities", "--json")[1])[
        "results"
    ]
    assert rows[0] == pytest.approx({"bits": "010", "count": lines.count("010"), "probability": LOW**2})
    measured = write("measured.qasm", TEXT + "creg c[3]; measure a[1] -> c[0]; measure b[0] -> c[2];")
    assert set(cli("sample", measured, "--shots", 50)[1].split()) == {"100", "101"}
    assert set(cli("sample", measured, "--shots", 50, "--bit-order", "qiskit")[1].split()) == {"001", "101"}
    rows = json.loads(cli("sample", measured, "--shots", 50, "--counts", "--probabilities", "--json")[1])["results"]
    assert [row["probability"] for row in rows] == pytest.approx([LOW**2, abs(HIGH) ** 2])


@pytest.mark.parametrize(
    "arguments",
    [
        "",
        "frobnicate",
        "amplitude",
        "amplitude missing.qasm",
        "amplitude .",
        "amplitude FILE 01",
        "amplitude FILE 01x",
        "amplitude FILE --threads 0",
        "amplitude FILE --memory 3",
        "amplitude FILE --memory much",
        "amplitude FILE --param a",
        "amplitude FILE --param a=1",
        "amplitude FILE --seed x",
        "amplitude FILE --workers 0",
        "amplitude FILE --checkpoint FILE",
        "plan FILE -o missing/a.plan",
        "plan FILE -o FILE",
        "plan FILE --plot a.doc",
        "expect FILE Z9",
        "expect FILE X0*Z0",
        "marginals FILE a",
        "sample FILE --shots -1",
        "xeb FILE",
        "amplitude - --bits-file -",
    ],
)
def test_bad_input_gets_one_line_and_status_2(cli, circuit, arguments):
    status, out, err = cli(*arguments.replace("FILE", str(circuit)).split())
    assert (status, out) == (2, "") and err.startswith("gpurw: ") and err.count("\n") == 1
    assert circuit.read_text() == TEXT


def test_damaged_files_never_end_in_a_traceback(cli, write):
    from tests.inputs.common.test_text import TEXTS

    rng, statuses = np.random.default_rng(0), set()
    for text in [*TEXTS.values(), gpurw.to_pyzx(TEXT, "***").to_json()] * 40:
        data = bytearray(text.encode())
        position = int(rng.integers(len(data)))
        data[position : position + int(rng.integers(3))] = rng.choice(
            list(b'019-[]();,{}"\n \xff'), rng.integers(3)
        ).tolist()
        status, _, err = cli("amplitude", write("damaged", bytes(data)), "--json")
        assert status in (0, 2) and err.count("\n") == (status == 2), bytes(data)
        statuses.add(status)
    assert statuses == {0, 2}


def test_a_fault_of_ours_is_one_line_too(cli, circuit, monkeypatch):
    monkeypatch.setattr("gpurw.queries.plan.find", None)
    status, _, err = cli("amplitude", circuit)
    assert status == 1 and err.startswith("gpurw: internal error") and err.count("\n") == 1


def test_importing_and_help_load_nothing_heavy():
    code = "import sys, gpurw.cli.main; print([m for m in ('numba', 'qiskit', 'numpy') if m in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True).stdout == "[]\n"
    assert all(getattr(gpurw, name) for name in gpurw.__all__)
