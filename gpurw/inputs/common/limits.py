"""The stated limits on input, which exist so that a few bytes cannot ask for hours or terabytes."""

from gpurw.errors import InputError

MAX_QUBITS = 1_000_000
MAX_GATES = 10_000_000
MAX_FILE_BYTES = 1 << 30
MAX_MATRIX_QUBITS = 9
MAX_CHANNEL_QUBITS = 4
MAX_WHILE_ROUNDS = 1000
MAX_OPERATORS = 2000
"""In a statement of an OpenQASM 2 gate definition. Qiskit evaluates those recursively, and a long chain crashes it."""


def check_qubits(count: int, what: str = "qubits") -> None:
    if count > MAX_QUBITS:
        raise InputError(f"the circuit has {_about(count)} {what}, past the limit of {MAX_QUBITS:,}")


def check_gates(count: int) -> None:
    if count > MAX_GATES:
        raise InputError(f"the circuit expands to {_about(count)} gates or more, past the limit of {MAX_GATES:,}")


def check_matrix(name: str, qubits: int) -> None:
    if qubits > MAX_MATRIX_QUBITS:
        raise InputError(
            f"'{name}' needs a dense matrix on {qubits} qubits, past the limit of {MAX_MATRIX_QUBITS}; decompose it"
        )


def check_channel(name: str, qubits: int) -> None:
    if qubits > MAX_CHANNEL_QUBITS:
        raise InputError(
            f"'{name}' is a channel on {qubits} qubits and no mixture of Paulis, past the limit of {MAX_CHANNEL_QUBITS}"
        )


def check_operators(statement: str) -> None:
    if len(statement) > MAX_OPERATORS and sum(map(statement.count, "+-*/^")) > MAX_OPERATORS:
        raise InputError(f"the angles of a gate have more operators than the limit of {MAX_OPERATORS:,}")


def _about(count: int) -> str:
    return f"{count:,}" if count < 10**18 else f"2^{count.bit_length() - 1}"
