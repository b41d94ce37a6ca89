"""A channel as a sequence of simpler ones. The result depends on its matrix alone, and not on how it was written."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from gpurw.diagram.transfers import (
    ROUNDING,
    Channel,
    Transfer,
    choi_of,
    commutation_signs,
    followed_by,
    kraus_of,
    letters_of,
    product_of,
    qubits_of,
)
from gpurw.inputs.common.matrices import Matrix

_TOLERANCE = 1e-14
"""By which the pieces may differ from the whole. Aer's Kraus operators are eigenvectors, good to about 2e-15."""
Mixture: TypeAlias = list[tuple[str, float]]


class Piece(NamedTuple):
    """On some of the channel's qubits: Pauli strings with their probabilities, a unitary, or any other channel."""

    places: tuple[int, ...]
    action: Mixture | Matrix | Channel


def pieces_of(transfer: Transfer) -> list[Piece]:
    """In the order in which they act."""
    return _cached_pieces(transfer.tobytes(), len(transfer))


@functools.lru_cache(maxsize=4096)
def _cached_pieces(entries: bytes, size: int) -> list[Piece]:
    transfer = np.frombuffer(entries).reshape(size, size)
    return _pieces(transfer, tuple(range(qubits_of(transfer))))


def _are_close(first: Transfer, second: Transfer) -> bool:
    return bool(abs(first - second).max() <= _TOLERANCE)


def _pieces(transfer: Transfer, places: tuple[int, ...]) -> list[Piece]:
    if _are_close(transfer, np.diag(transfer.diagonal())):
        return [Piece(places, _mixture(transfer.diagonal()) or [])]
    for halves in _bipartitions(len(places)):
        parts = [_marginal(transfer, half) for half in halves]
        if _are_close(transfer, _side_by_side(parts, halves)):
            return _pieces_of_each(parts, halves, places)
    for is_first in (True, False):  # whether the Pauli part is
        for parts, groups in _cores(transfer, is_first=is_first):
            if mixture := _pauli_part(transfer, _side_by_side(parts, groups), is_first=is_first):
                rest = _pieces_of_each(parts, groups, places)
                return [Piece(places, mixture), *rest] if is_first else [*rest, Piece(places, mixture)]
    return [Piece(places, _without_structure(transfer))]


def _pieces_of_each(parts: list[Transfer], groups: list[tuple[int, ...]], places: tuple[int, ...]) -> list[Piece]:
    each = (_pieces(part, tuple(places[i] for i in group)) for part, group in zip(parts, groups, strict=True))
    return list(itertools.chain(*each))


def _without_structure(transfer: Transfer) -> Matrix | Channel:
    if len(transfer) == 4 and _are_close(transfer, (damping := _damping(transfer[2, 0])).transfer()):
        return damping
    if len(kraus := kraus_of(transfer)) > 1:
        return Channel.of(transfer)
    largest = kraus[0].flat[abs(kraus[0]).argmax()]
    return np.where(abs(kraus[0]) > ROUNDING, kraus[0] * abs(largest) / largest, 0)


def _damping(strength: float) -> Channel:
    return Channel.of_damping(float(np.clip(strength, -1, 1)))


def _bipartitions(qubits: int) -> Iterator[list[tuple[int, ...]]]:
    for size in range(1, qubits // 2 + 1):
        for half in itertools.combinations(range(qubits), size):
            yield [half, tuple(qubit for qubit in range(qubits) if qubit not in half)]


def _marginal(transfer: Transfer, group: tuple[int, ...]) -> Transfer:
    """What it does to some qubits while the others are mixed."""
    paulis = [sum((own >> 2 * i & 3) << 2 * qubit for i, qubit in enumerate(group)) for own in range(4 ** len(group))]
    return transfer[np.ix_(paulis, paulis)]


def _side_by_side(parts: list[Transfer], groups: list[tuple[int, ...]]) -> Transfer:
    whole = np.eye(4 ** sum(map(len, groups)))
    for part, group in zip(parts, groups, strict=True):
        whole = followed_by(whole, part, group)
    return whole


def _mixture(eigenvalues: Transfer) -> Mixture | None:
    """Of the Pauli channel with that diagonal, less the identity. None if a probability would be negative."""
    qubits = qubits_of(eigenvalues)
    shares = commutation_signs(qubits) @ eigenvalues / len(eigenvalues)
    if shares.min() < -_TOLERANCE / len(shares):
        return None
    return [
        (letters_of(pauli, qubits), min(share, 1.0))
        for pauli, share in enumerate(shares.tolist())
        if pauli and share > ROUNDING / 2
    ]


def _pauli_part(transfer: Transfer, core: Transfer, *, is_first: bool) -> Mixture | None:
    """The one that makes the channel out of the core, if there is one."""
    if not is_first:
        transfer, core = transfer.T, core.T
    lengths = (core * core).sum(axis=0)
    if lengths.min() < ROUNDING:
        return None
    eigenvalues = (core * transfer).sum(axis=0) / lengths
    is_exact = _are_close(transfer, core * eigenvalues) and not _are_close(eigenvalues, np.ones(1))
    return _mixture(eigenvalues) if is_exact else None


def _cores(transfer: Transfer, *, is_first: bool) -> Iterator[tuple[list[Transfer], list[tuple[int, ...]]]]:
    """Guesses at the channel without a Pauli part, each as channels on some groups of its qubits."""
    qubits = qubits_of(transfer)
    singles: list[tuple[int, ...]] = [(qubit,) for qubit in range(qubits)]
    marginals = [_marginal(transfer, single) for single in singles]
    yield [_bare(marginal, is_first=is_first) for marginal in marginals], singles
    if qubits == 1:
        return
    if (unitary := _unitary_within(transfer, is_first=is_first)) is not None:
        yield [unitary], [tuple(range(qubits))]
    # Depolarising noise shrinks a Pauli on two qubits as much as one on either, and their product shrinks it twice.
    pair, product = _marginal(transfer, (0, 1)), product_of(marginals[:2])
    if (length := np.linalg.norm(product[5:, 5::5] if is_first else product[5::5, 5:])) > ROUNDING:
        growth = np.array([1, *[np.linalg.norm(pair[5:, 5::5] if is_first else pair[5::5, 5:]) / length] * 3])
        parts = [marginal * (growth if is_first else growth[:, None]) for marginal in marginals]
        if all(np.linalg.eigvalsh(choi_of(part))[0] > -_TOLERANCE for part in parts):
            yield parts, singles


def _bare(transfer: Transfer, *, is_first: bool) -> Transfer:
    """A channel on one qubit without its Pauli part, if it is relaxation or a rotation. Any other stays as it is."""
    shift, kept, others = transfer[2, 0], transfer[2, 2], transfer - np.diag(transfer.diagonal())
    others[2, 0] = 0
    if _are_close(others, np.zeros(1)):
        return _damping(shift if is_first else shift / max(abs(shift) + kept, ROUNDING)).transfer()
    unitary = _unitary_within(transfer, is_first=is_first)
    return transfer if unitary is None else unitary


def _unitary_within(transfer: Transfer, *, is_first: bool) -> Transfer | None:
    """A unitary's matrix is orthogonal, and a Pauli part only shortens its columns or its rows."""
    lengths = np.linalg.norm(transfer, axis=0 if is_first else 1, keepdims=True)
    if lengths.min() < ROUNDING:
        return None
    strengths = np.linalg.eigvalsh(choi_of(transfer / lengths))
    return transfer / lengths if abs(strengths[:-1]).max() < _TOLERANCE else None
