"""Observables, from text or from Qiskit, as sums of Pauli strings."""

import cmath
import re
from collections.abc import Mapping
from typing import Any, TypeAlias

from gpurw.errors import InputError

PauliString: TypeAlias = tuple[tuple[int, str], ...]
"""(qubit, "X", "Y" or "Z"), in the order of the qubits."""

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<pauli>[XYZxyz]_?\d+|I_?\d*)|(?P<mark>[-+*]))"
)
_CYCLE = "XYZ"


def read_observable(observable: Any, qubits: int, name: str = "observable") -> dict[PauliString, complex]:
    """Coefficients by Pauli string. Errors call it by that `name`."""
    try:
        return _merged(observable, qubits)
    except InputError as error:
        raise InputError(str(error).replace("observable", name, 1)) from None


def _merged(observable: Any, qubits: int) -> dict[PauliString, complex]:
    terms = _parse(observable) if isinstance(observable, str) else _from_qiskit(observable, qubits)
    merged: dict[PauliString, complex] = {}
    for coefficient, factors in terms:
        letters: dict[int, str] = {}
        for qubit, letter in factors:
            if qubit >= qubits:
                raise InputError(f"the observable acts on qubit {qubit}, and the circuit has {qubits} qubits")
            earlier = letters.pop(qubit, None)
            if earlier is None:
                letters[qubit] = letter
            elif earlier != letter:
                coefficient *= 1j if earlier + letter in _CYCLE * 2 else -1j
                letters[qubit] = _CYCLE.replace(earlier, "").replace(letter, "")
        if not cmath.isfinite(coefficient):
            raise InputError(f"the observable has the coefficient {coefficient}; coefficients must be finite")
        string = tuple(sorted(letters.items()))
        merged[string] = merged.get(string, 0) + coefficient
    return {string: coefficient for string, coefficient in merged.items() if coefficient}


def _parse(text: str) -> list[tuple[complex, list[tuple[int, str]]]]:
    terms: list[tuple[complex, list[tuple[int, str]]]] = []
    coefficient, factors, previous, position, end = 1 + 0j, list[tuple[int, str]](), "+", 0, len(text.rstrip())
    while position < end:
        token = _TOKEN.match(text, position)
        kind = token and (token["mark"] or token.lastgroup)
        after_factor = previous in ("number", "pauli")
        if not token or (kind == "*" and not after_factor) or (kind == "number" and after_factor):
            raise InputError(
                f"cannot read the observable at '{text[position:].strip()[:20]}'; write it like '0.5*Z0*Z3 - X1'"
            )
        if kind in ("+", "-") and after_factor:
            terms.append((coefficient, factors))
            coefficient, factors = 1 + 0j, []
        if kind in ("number", "-"):
            coefficient *= float(token["number"] or -1)
        elif kind == "pauli" and token["pauli"][0] != "I":
            factors.append((int(token["pauli"][1:].lstrip("_")[:30]), token["pauli"][0].upper()))
        previous, position = kind or "", token.end()
    if previous not in ("number", "pauli"):
        raise InputError(f"the observable '{text[-40:]}' ends before its last term; write it like '0.5*Z0*Z3 - X1'")
    return [*terms, (coefficient, factors)]


def _from_qiskit(observable: Any, qubits: int) -> list[tuple[complex, list[tuple[int, str]]]]:
    """A SparsePauliOp, Pauli or SparseObservable, or coefficients by Qiskit's labels."""
    from qiskit.exceptions import QiskitError
    from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

    if not isinstance(observable, SparsePauliOp | Pauli | SparseObservable | Mapping):
        raise InputError(
            f"an observable must be text such as '0.5*Z0*Z3 - X1', or a SparsePauliOp; got {type(observable).__name__}"
        )
    try:
        if isinstance(observable, Mapping):
            observable = SparseObservable.from_list(list(observable.items()))
        if isinstance(observable, SparseObservable):
            listed = observable.as_paulis().to_sparse_list()
        else:
            listed = SparsePauliOp(observable).to_sparse_list()
        terms = [(complex(value), list(zip(map(int, on), letters, strict=True))) for letters, on, value in listed]
    except (QiskitError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the observable must be Paulis with numbers as coefficients: {error}") from None
    if observable.num_qubits != qubits:
        raise InputError(f"the observable is on {observable.num_qubits} qubits, and the circuit has {qubits}")
    return terms
