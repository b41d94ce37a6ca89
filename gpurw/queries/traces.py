"""Tr(A C B C†) / 2^n as expectations. Each qubit starts as half of a Bell pair, and B is read on the other halves."""

from collections.abc import Iterator

from gpurw.diagram.circuit import Circuit
from gpurw.inputs.arguments.observables import PauliString
from gpurw.inputs.arguments.states import with_mixed_qubits

Terms = dict[PauliString, complex]


def summands(circuit: Circuit, terms: Terms, initial: Terms | None) -> Iterator[tuple[Circuit, Terms]]:
    """Circuits with observables, whose expectations add up to that of `terms` from the operator `initial`.

    Each string of that operator has a circuit of its own, which holds only the rotations in its light cone.
    """
    if initial is None:
        yield circuit, terms
        return
    # A reset takes the trace, which leaves nothing of X, Y or Z.
    kept = {string: own for string, own in initial.items() if circuit.reset_first.isdisjoint(dict(string))}
    for string, coefficient in kept.items():
        paired, partners = with_mixed_qubits(circuit, range(circuit.qubits), string)
        transposed = tuple((partners[qubit], letter) for qubit, letter in string)
        factor = coefficient * (-1) ** sum(letter == "Y" for _, letter in string)
        yield paired, {own + transposed: factor * value for own, value in terms.items()}
    if not kept:
        yield circuit, {}
