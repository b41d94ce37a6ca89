"""QPY files, and Aer's own instructions."""

import io
import warnings

import numpy as np
import pytest
import qiskit
from qiskit import QuantumCircuit, qpy

import gpurw
from gpurw.inputs.qiskit import qpy as qpy_reader
from tests.support import assert_close, random_circuit, state


def test_aers_instructions():
    pytest.importorskip("qiskit_aer")
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.save_statevector()
    circuit.save_probabilities()
    assert gpurw.amplitude(circuit, "1") == 1
    circuit.set_statevector([1, 0])
    with pytest.raises(gpurw.InputError, match="'set_statevector' on q"):
        gpurw.plan(circuit)


def dumped(*circuits):
    qpy.dump(list(circuits), file := io.BytesIO())
    return file.getvalue()


def test_qpy(write, monkeypatch):
    circuit, values = random_circuit(np.random.default_rng(0), 4, 40, 2), [0.3, 0.8]
    path = write("circuit.qpy", dumped(circuit))
    monkeypatch.setattr(qiskit, "__version__", "2.6.3")  # These files are the test's own.
    assert_close(gpurw.plan(path).amplitudes("****", parameters=values), state(circuit, values))
    for data, message in [(dumped(circuit, circuit), "holds 2 circuits"), (dumped(circuit)[:200], "not a valid QPY")]:
        with pytest.raises(gpurw.InputError, match=message), warnings.catch_warnings(action="ignore"):
            gpurw.plan(write("bad.qpy", data))
    monkeypatch.setattr(qpy_reader.qpy, "load", pytest.fail)
    with pytest.raises(gpurw.InputError, match=r"only from a path that ends in \.qpy"):
        gpurw.plan(write("circuit.qasm", path.read_bytes()))
    for version in ("2.6.2", "1.4.10", "2.6.3rc1"):
        monkeypatch.setattr(qiskit, "__version__", version)
        with pytest.raises(gpurw.InputError, match="could run code"):
            gpurw.plan(path)
