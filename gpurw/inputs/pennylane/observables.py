"""PennyLane's observables as sums of words. Their coefficients can be differentiated."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml

from gpurw.inputs.common import limits
from gpurw.inputs.common.channels import pauli_strings

Word: TypeAlias = frozenset[tuple[Any, str]]
"""A product over wires. Each letter is X, Y or Z, or 0 or 1 for the projector on that value."""
Sentence: TypeAlias = dict[Word, Any]

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_LETTERS = dict(zip("IXYZ01", [*PAULIS, np.diag([1, 0]), np.diag([0, 1])], strict=True))
_MOST_PROJECTORS_AS_PAULIS = 3
"""Their Pauli strings share plans with the others. Each further wire would double their number."""


def sentence_of(observable: Any) -> Sentence:
    if observable.pauli_rep is not None:
        return {frozenset(word.items()): value for word, value in observable.pauli_rep.items()}
    if isinstance(observable, qml.ops.SProd):
        return {word: value * observable.scalar for word, value in sentence_of(observable.base).items()}
    if isinstance(observable, qml.ops.Sum):
        return _collected(term for part in observable.operands for term in sentence_of(part).items())
    if isinstance(observable, qml.ops.Prod):
        return functools.reduce(_product, map(sentence_of, observable.operands))
    if isinstance(observable, qml.Projector) and len(observable.data[0]) == len(observable.wires):
        bits = [int(bit) for bit in qml.math.unwrap(observable.data)[0]]
        if len(bits) > _MOST_PROJECTORS_AS_PAULIS:
            return {frozenset(zip(observable.wires, map(str, bits), strict=True)): 1.0}
    limits.check_matrix(observable.name, len(observable.wires))
    matrix = observable.matrix() if observable.has_matrix else observable.sparse_matrix().toarray()
    return _of_matrix(matrix, list(observable.wires))


def pauli_components(matrix: Any, wires: int) -> Any:
    """Its coefficients, in the order of `pauli_strings`. PennyLane's own `pauli_decompose` drops those below 1e-8."""
    parts = qml.math.reshape(matrix + 0j, (1, 1 << wires, 1 << wires))
    paulis = qml.math.cast_like(qml.math.convert_like(PAULIS / 2, parts), parts)
    for left in reversed(range(wires)):
        parts = qml.math.einsum("pji,kiajb->kpab", paulis, qml.math.reshape(parts, (-1, 2, 1 << left, 2, 1 << left)))
    return qml.math.reshape(parts, (-1,))


def _of_matrix(matrix: Any, wires: Sequence[Any]) -> Sentence:
    values, is_trained = pauli_components(matrix, len(wires)), qml.math.requires_grad(matrix)
    return {
        frozenset((wire, letter) for wire, letter in zip(wires, string, strict=True) if letter != "I"): values[index]
        for index, string in enumerate(pauli_strings(len(wires)))
        if is_trained or values[index] != 0
    }


def _collected(terms: Iterator[tuple[Word, Any]]) -> Sentence:
    total: Sentence = {}
    for word, value in terms:
        total[word] = total[word] + value if word in total else value
    return total


def _product(left: Sentence, right: Sentence) -> Sentence:
    return _collected(
        (word, factor * first * second)
        for (one, first), (other, second) in itertools.product(left.items(), right.items())
        for word, factor in _product_of_words(dict(one), dict(other))
    )


def _product_of_words(left: dict[Any, str], right: dict[Any, str]) -> Iterator[tuple[Word, complex]]:
    wires = list(left | right)
    for choice in itertools.product(*(_product_of_letters(left.get(w, "I"), right.get(w, "I")) for w in wires)):
        letters = ((wire, letter) for wire, (letter, _) in zip(wires, choice, strict=True) if letter != "I")
        yield frozenset(letters), complex(np.prod([factor for _, factor in choice]))


@functools.cache
def _product_of_letters(left: str, right: str) -> list[tuple[str, complex]]:
    matrix = _LETTERS[left] @ _LETTERS[right]
    for letter, known in _LETTERS.items():
        if np.array_equal(matrix, (factor := np.vdot(known, matrix) / np.vdot(known, known)) * known) and factor:
            return [(letter, factor)]
    return [(letter, value) for letter, value in zip("IXYZ", pauli_components(matrix, 1), strict=True) if value]


def observable_of(word: Word) -> Any:
    """Of a word that is not empty."""
    factors = [getattr(qml, letter)(wire) for wire, letter in word if letter in "XYZ"]
    if projected := {wire: int(letter) for wire, letter in word if letter in "01"}:
        factors.append(qml.Projector(np.array(list(projected.values())), list(projected)))
    return qml.ops.Prod(*factors) if len(factors) > 1 else factors[0]
