"""Boolean functions of classical bits. What is not known while reading is computed on fresh wires.

A number is a list of bits, the least significant first.
"""

from collections.abc import Iterable, Sequence
from itertools import zip_longest

from gpurw.inputs.common.emitter import Bit, Emitter, Literal


def negation(bit: Bit) -> Bit:
    return bit._replace(inverted=not bit.inverted) if isinstance(bit, Literal) else not bit


def bits_of(number: int, width: int = 0) -> list[Bit]:
    return [bool(number >> i & 1) for i in range(max(width, number.bit_length()))]


def parity(emitter: Emitter, bits: Iterable[Bit]) -> Bit:
    wires: dict[int, bool] = {}
    inverted = False
    for bit in bits:
        inverted ^= bit.inverted if isinstance(bit, Literal) else bit
        if isinstance(bit, Literal):
            wires[bit.wire] = not wires.get(bit.wire, False)
    odd = [wire for wire, is_odd in wires.items() if is_odd]
    if len(odd) < 2:
        return Literal(odd[0], inverted) if odd else inverted
    result = emitter.fresh("a condition")
    emitter.count(len(odd))
    for wire in odd:
        emitter.cx(wire, result)
    return Literal(result, inverted)


def all_of(emitter: Emitter, bits: Iterable[Bit]) -> Bit:
    distinct = dict.fromkeys(bits)
    if False in distinct or any(negation(bit) in distinct for bit in distinct):
        return False
    literals = [bit for bit in distinct if isinstance(bit, Literal)]
    if len(literals) < 2:
        return literals[0] if literals else True
    result, state = emitter.fresh("a condition"), sum((not bit.inverted) << i for i, bit in enumerate(literals))
    emitter.count(len(literals))
    with emitter.uncontrolled():
        emitter.controlled_flip([bit.wire for bit in literals], result, state)
    return Literal(result)


def any_of(emitter: Emitter, bits: Iterable[Bit]) -> Bit:
    return negation(all_of(emitter, map(negation, bits)))


def bitwise(emitter: Emitter, symbol: str, left: Sequence[Bit], right: Sequence[Bit]) -> list[Bit]:
    """`symbol` is one of & | ^."""
    combine = {"&": all_of, "|": any_of, "^": parity}[symbol]
    return [combine(emitter, pair) for pair in zip_longest(left, right, fillvalue=False)]


def compare(emitter: Emitter, symbol: str, left: Sequence[Bit], right: Sequence[Bit]) -> Bit:
    """`symbol` is one of == != < > <= >=, and the numbers have no sign."""
    if symbol in ("!=", ">=", "<="):
        return negation(compare(emitter, {"!=": "==", ">=": "<", "<=": ">"}[symbol], left, right))
    differences = bitwise(emitter, "^", left, right)
    if symbol == "==":
        return negation(any_of(emitter, differences))
    result: Bit = False
    for differs, bit in zip_longest(differences, left if symbol == ">" else right, fillvalue=False):
        # The highest bit that differs decides.
        result = parity(emitter, [result, all_of(emitter, [differs, parity(emitter, [result, bit])])])
    return result


def choice(emitter: Emitter, condition: Bit, if_true: Bit, if_false: Bit) -> Bit:
    if isinstance(if_true, bool) and if_true != if_false:  # One AND, and no parity.
        either = any_of if if_true else all_of
        return either(emitter, [condition if if_true else negation(condition), if_false])
    return parity(emitter, [if_false, all_of(emitter, [condition, parity(emitter, [if_true, if_false])])])
