"""Stim's text, rewritten line by line: Tsim's tags into the gates that they stand for, and rotations into noise."""

import math
import re
from typing import Any

import stim

from gpurw.errors import InputError
from gpurw.inputs.stim.text import EXTRA_GATES, Instruction, parse

_TAGGED = re.compile(r"^([ \t]*)(S|S_DAG|SPP|SPP_DAG|I)\[([^]\n]*)\]", re.MULTILINE | re.IGNORECASE)
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*\*\s*pi\s*"
_ANGLE_NAMES = {"U3": ("theta", "phi", "lambda")} | dict.fromkeys(("R_X", "R_Y", "R_Z", "R_PAULI"), ("theta",))
_FIXED_ANGLES = {"T": 0.25, "T_DAG": -0.25, "TPP": 0.25, "TPP_DAG": -0.25}
_MOST_OF_A_TWIRLED_U3 = 0.15
"""The error of a T gate. A U3 with more may be nearer to some other Clifford than to the identity."""


def with_tags_as_gates(text: str) -> str:
    """Other tags stay as they are."""
    return _TAGGED.sub(lambda line: line[1] + (_gate_of(line[2].upper(), line[3]) or line[0].lstrip()), text)


def _gate_of(carrier: str, tag: str) -> str | None:
    if carrier != "I" and tag.partition(":")[0] == "T":
        return "T" + carrier[1:]
    name, bracket, inside = tag.partition("(")
    if not bracket or name not in _ANGLE_NAMES or not carrier.startswith("SPP" if name == "R_PAULI" else "I"):
        return None
    given = [re.fullmatch(rf"\s*(\w+)\s*={_NUMBER}", each) for each in inside.removesuffix(")").split(",")]
    angles = {each[1]: float(each[2]) * (-1 if carrier == "SPP_DAG" else 1) for each in given if each}
    if not all(given) or len(given) != len(angles) or set(angles) != set(_ANGLE_NAMES[name]):
        wanted = ", ".join(f"{each}=0.1*pi" for each in _ANGLE_NAMES[name])
        raise InputError(f"the tag in {carrier}[{tag}] is not of the form {name}({wanted})")
    return f"{name}({', '.join(repr(angles[each]) for each in _ANGLE_NAMES[name])})"


def twirled_circuit(text: str, name: str) -> Any:
    """Each rotation becomes the nearest Clifford one, and the Pauli twirl of what is left."""
    lines, has_chains, blocks = text.split("\n"), "ELSE_CORRELATED_ERROR" in text.upper(), [parse(text, name)]
    for block in blocks:
        blocks += [item for item in block.body if not isinstance(item, Instruction)]
        for item in block.body:
            if isinstance(item, Instruction) and item.name in EXTRA_GATES:
                own = [line for group in item.groups for line in _twirl_of(item, group)]
                if None in own or (has_chains and any(line.startswith("E(") for line in own)):
                    raise InputError(f"{name}:{item.line}: this '{item.name}' has no twirl that Stim can hold")
                braces = re.match(r"(?:[^#{}]*[{}])*", lines[item.line - 1])
                lines[item.line - 1] = "\n".join([braces[0] if braces else "", *own])
    return stim.Circuit("\n".join(lines))


def _twirl_of(item: Instruction, group: list[Any]) -> list[Any]:
    """Lines of text, or a None."""
    if item.name == "EXP_VAL":
        return []
    if item.name == "U3":
        theta, phi, lam = (math.pi * angle / 2 for angle in item.arguments)
        roots = (
            math.sin(theta) * math.sin(phi - lam),
            math.sin(theta) * math.cos(phi - lam),
            math.cos(theta) * math.sin(phi + lam),
        )
        x, y, z = (root**2 for root in roots)
        return [
            f"PAULI_CHANNEL_1({x!r}, {y!r}, {z!r}) {group[0].value}" if x + y + z <= _MOST_OF_A_TWIRLED_U3 else None
        ]
    if item.name not in _FIXED_ANGLES and not item.name.startswith("R_"):
        return [None]
    named = list(item.name[2:] if item.name.startswith("R_") else "Z")
    letters = named if EXTRA_GATES[item.name][1] else [target.pauli_type for target in group]
    factors = [f"{letter}{target.value}" for letter, target in zip(letters, group, strict=True)]
    angle = _FIXED_ANGLES.get(item.name) or item.arguments[0]
    quarters = round(2 * angle) * (-1) ** sum(target.is_inverted_result_target for target in group)
    chance = math.sin(math.pi * (angle - round(2 * angle) / 2) / 2) ** 2
    noise = (
        f"E({chance!r}) {' '.join(factors)}" if len(group) > 1 else f"{letters[0]}_ERROR({chance!r}) {group[0].value}"
    )
    return [f"SPP {'*'.join(factors)}"] * (quarters % 4) + [noise] * (chance > 0)
