"""Each simulator, from OpenQASM text and a bitstring to the amplitude's magnitude, with its own defaults.

Magnitudes, because their gates differ by global phases and Clifft gives only probabilities.
"""

import math
from typing import Any

from benchmarks import circuits

MOST_STATE_QUBITS = 30


def gpurw(qasm: str, bits: str) -> float:
    import gpurw

    return abs(gpurw.amplitude(qasm, bits))


def gpurw_single(qasm: str, bits: str) -> float:
    import gpurw

    return abs(gpurw.amplitude(qasm, bits, precision="single"))


def pyzx_graph(qasm: str, bits: str) -> Any:
    import pyzx

    graph = pyzx.Circuit.from_qasm(qasm).to_basic_gates().to_graph()
    graph.apply_state("0" * len(bits))
    graph.apply_effect(bits)
    return graph


def pyzx(qasm: str, bits: str) -> float:
    import pyzx

    return abs(complex(pyzx.tensorfy(pyzx_graph(qasm, bits))))


def quimb_circuit(qasm: str) -> Any:
    import quimb.tensor

    return quimb.tensor.Circuit.from_openqasm2_str(qasm)


def quimb(qasm: str, bits: str) -> float:
    return abs(complex(quimb_circuit(qasm).amplitude(bits, optimize="auto-hq")))


def warm_up_quimb() -> None:
    """Hard enough to compile its kernels and to start the processes of its path search."""
    quimb(circuits.qaoa(14, 2), "0" * 14)


def aer(qasm: str, bits: str) -> float:
    from qiskit_aer import AerSimulator

    _require_state_fits(bits)
    circuit = circuits.parsed(qasm)
    circuit.save_amplitudes([int(bits[::-1], 2)])
    return abs(AerSimulator(method="statevector").run(circuit).result().data()["amplitudes"][0])


def qsim(qasm: str, bits: str) -> float:
    """In single precision, its only one, with every core and its recommended gate fusion."""
    import cirq
    import qsimcirq
    from qiskit.circuit.library import get_standard_gate_name_mapping

    from gpurw._machine import usable_cores

    _require_state_fits(bits)
    qubits, standard = cirq.LineQubit.range(len(bits)), get_standard_gate_name_mapping()
    native = {"h": cirq.H, "t": cirq.T, "s": cirq.S, "x": cirq.X, "cx": cirq.CNOT, "cz": cirq.CZ, "ccx": cirq.CCX}
    operations = [cirq.I(qubit) for qubit in qubits]
    for name, angles, on in circuits.gate_list(qasm):
        targets = [qubits[qubit] for qubit in on]
        if name in native:
            operations.append(native[name](*targets))
        else:
            operations.append(cirq.MatrixGate(standard[name].base_class(*angles).to_matrix())(*targets[::-1]))
    simulator = qsimcirq.QSimSimulator(qsimcirq.QSimOptions(cpu_threads=usable_cores(), max_fused_gate_size=4))
    return abs(simulator.compute_amplitudes(cirq.Circuit(operations), [int(bits, 2)])[0])


def clifft(qasm: str, bits: str) -> float:
    import clifft

    return math.sqrt(clifft.basis_probabilities(clifft.compile(qasm, input_format="qasm2"), [bits])[0])


def _require_state_fits(bits: str) -> None:
    if len(bits) > MOST_STATE_QUBITS:
        raise MemoryError
