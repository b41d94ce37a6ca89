"""Stim's text into instructions with their lines. Stim parses each line but the blocks and the non-Clifford gates."""

import math
import re
from typing import Any, NamedTuple

import stim

from gpurw.errors import InputError
from gpurw.inputs.common import limits

_PRODUCTS = 0
EXTRA_GATES = {
    "T": (0, 1), "T_DAG": (0, 1), "R_X": (1, 1), "R_Y": (1, 1), "R_Z": (1, 1), "U3": (3, 1),
    "CH": (0, 2), "CS": (0, 2), "CS_DAG": (0, 2), "R_XX": (1, 2), "R_YY": (1, 2), "R_ZZ": (1, 2),
    "CCX": (0, 3), "CCZ": (0, 3), "DEPOLARIZE3": (1, 3), "PAULI_CHANNEL_3": (63, 3),
    "TPP": (0, _PRODUCTS), "TPP_DAG": (0, _PRODUCTS), "R_PAULI": (1, _PRODUCTS), "EXP_VAL": (0, _PRODUCTS),
}  # fmt: skip
"""The instructions that Clifft and Tsim add: how many numbers each takes, and how many qubits, or Pauli products."""
_ALIASES = {"U": "U3", "RXX": "R_XX", "RYY": "R_YY", "RZZ": "R_ZZ", "CCX_DAG": "CCX", "CCZ_DAG": "CCZ"}

_CODE = re.compile(r"(?:\w+\[[^]]*\])?[^#]*")
_REPEAT = re.compile(r"REPEAT(?:\[[^]]*\])?[ \t]+(\d+)[ \t]*\{(.*)", re.IGNORECASE)
_HEAD = re.compile(r"(\w+)(\[[^]]*\])?(?:\(([^()]*)\))?(.*)")


class Instruction(NamedTuple):
    """`groups` holds the targets of each use of the gate, as `stim.GateTarget`."""

    line: int
    name: str
    tag: str
    arguments: list[float]
    groups: list[list[Any]]


class Block(NamedTuple):
    line: int
    repetitions: int
    body: list["Instruction | Block"]


def parse(text: str, name: str) -> Block:
    blocks, sizes, line = [Block(1, 1, [])], [0], 0
    try:
        for line, rest in enumerate(text.split("\n"), 1):
            while (rest := rest.strip()) and rest[0] != "#":
                if rest[0] == "}" and len(blocks) > 1:
                    block, rest = blocks.pop(), rest[1:]
                    blocks[-1].body.append(block)
                    size = block.repetitions * (1 + sizes.pop())
                elif repeat := _REPEAT.fullmatch(rest):
                    if not int(repeat[1]):
                        raise InputError("a block cannot be repeated 0 times")
                    blocks.append(Block(line, int(repeat[1]), []))
                    sizes.append(0)
                    size, rest = 0, repeat[2]
                else:
                    instruction, rest = _instruction(line, _CODE.match(rest)[0]), ""  # type: ignore[index]
                    blocks[-1].body.append(instruction)
                    size = max(1, sum(map(len, instruction.groups)))
                sizes[-1] += size
                limits.check_gates(sizes[-1])
        if len(blocks) > 1:
            line = blocks[-1].line
            raise InputError("this block has no closing }")
    except (InputError, ValueError, IndexError) as error:
        raise InputError(f"{name}:{line}: {' '.join(str(error).split())[:300]}") from None
    return blocks[0]


def _instruction(line: int, code: str) -> Instruction:
    head = _HEAD.fullmatch(code)
    name = _ALIASES.get(head[1].upper(), head[1].upper()) if head else ""
    if not head or name not in EXTRA_GATES:
        found = _parsed(code)
        groups = (
            found.target_groups() if found.name not in ("DETECTOR", "OBSERVABLE_INCLUDE") else [found.targets_copy()]
        )
        return Instruction(line, found.name, found.tag, found.gate_args_copy(), groups)
    (count, qubits), numbers = EXTRA_GATES[name], [float(word) for word in head[3].split(",")] if head[3] else []
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise InputError(f"'{name}' takes {count} finite numbers; got ({head[3] or ''})")
    if head[4][:1].strip():
        raise InputError(f"the targets of '{name}' must follow a space")
    return Instruction(line, name, "", numbers, _extra_targets(name, head[4], qubits))


def _extra_targets(name: str, text: str, qubits: int) -> list[list[Any]]:
    """Stim parses them as those of a gate of its own."""
    stand_in = "SPP" if qubits == _PRODUCTS else "I"
    try:
        found = _parsed(stand_in + text)
    except ValueError as error:
        raise InputError(re.sub(rf"\b{stand_in}\b", name, str(error))) from None
    if qubits == _PRODUCTS:
        return found.target_groups()
    targets = found.targets_copy()
    groups = [targets[start : start + qubits] for start in range(0, len(targets), qubits)]
    if any(len({target.value for target in group}) < qubits for group in groups):
        raise InputError(f"'{name}' takes its qubits in groups of {qubits} different ones")
    return groups


def _parsed(code: str) -> Any:
    if not code.isascii() and "[" not in code:
        raise InputError(f"'{code[:40]}' is not an instruction of Stim's")
    circuit = stim.Circuit(code + "\n")
    if len(circuit) != 1 or not isinstance(circuit[0], stim.CircuitInstruction):
        raise InputError(f"'{code[:40]}' is not one instruction")
    return circuit[0]


def exact_text(circuit: Any) -> str:
    """The text of a `stim.Circuit`, line for line as Stim prints it, but with every digit of its probabilities."""
    lines = []
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            lines += [f"REPEAT {item.repeat_count} {{", exact_text(item.body_copy()), "}"]
        elif arguments := item.gate_args_copy():
            head = _HEAD.fullmatch(str(item))
            lines.append(f"{head[1]}{head[2] or ''}({', '.join(map(repr, arguments))}){head[4]}")  # type: ignore[index]
        else:
            lines.append(str(item))
    return "\n".join(lines)
