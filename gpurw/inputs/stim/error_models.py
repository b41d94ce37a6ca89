"""Stim's detector error models. Stim parses them; this checks their size first, and finds the line of a fault."""

import re
from typing import Any

from gpurw.diagram.angles import FreeAngle
from gpurw.diagram.error_model import ErrorModel
from gpurw.errors import InputError
from gpurw.inputs.common import limits
from gpurw.inputs.stim.library import require_stim

TAG_OR_COMMENT = re.compile(r"\[[^]\n]*\]|#.*")
_DEEPEST = 100
"""Stim parses blocks by recursion."""


def model_from_text(text: str, name: str) -> ErrorModel:
    stim, depth = require_stim(), 0
    for number, line in enumerate(lines := text.split("\n"), 1):
        code = TAG_OR_COMMENT.sub("", line)
        if (depth := depth + code.count("{")) > _DEEPEST:
            raise InputError(f"{name}:{number}: blocks are nested more than {_DEEPEST} deep")
        depth -= code.count("}")
        if not code.isascii():
            raise InputError(f"{name}:{number}: '{code.strip()[:40]}' is not an instruction of a detector error model")
    try:
        model = stim.DetectorErrorModel(text + "\n")
    except (ValueError, IndexError) as error:
        raise InputError(f"{name}{_faulty_line(lines)}: {' '.join(str(error).split())[:300]}") from None
    return model_from_object(model)


def _faulty_line(lines: list[str]) -> str:
    stim = require_stim()
    for number, line in enumerate(lines, 1):
        code = TAG_OR_COMMENT.sub("", line)
        try:
            stim.DetectorErrorModel("repeat 1 {\n" * code.count("}") + line + "\n" + "}\n" * code.count("{"))
        except (ValueError, IndexError):
            return f":{number}"
    return ""


def _size(model: Any) -> int:
    return sum(item.repeat_count * (1 + _size(item.body_copy())) if item.type == "repeat" else 1 for item in model)


def model_from_object(model: Any) -> ErrorModel:
    limits.check_gates(_size(model))
    observables = model.num_observables
    limits.check_qubits(model.num_detectors, "detectors")
    limits.check_qubits(observables, "observables")
    effects, values, names = [], [], []
    for instruction in model.flattened():
        if instruction.type == "error":
            effect, targets = 0, instruction.targets_copy()
            for target in targets:
                if target.is_relative_detector_id():
                    limits.check_qubits(target.val, "detectors")
                    effect ^= 1 << observables + target.val
                elif target.is_logical_observable_id():
                    effect ^= 1 << target.val
            effects.append(effect)
            values += instruction.args_copy()
            names.append(" ".join(map(str, targets)))
    chances = list(map(FreeAngle.of, range(len(effects))))
    return ErrorModel(model.num_detectors, observables, effects, chances, tuple(names), values)
