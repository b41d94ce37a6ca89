"""Find out whether a source of detectors is an error model or a circuit, and hand it to its reader."""

import os
import re
from typing import Any

from gpurw.diagram.circuit import Circuit
from gpurw.diagram.error_model import ErrorModel
from gpurw.errors import InputError
from gpurw.inputs.common.text import decode, display_name, read_bytes, tidy
from gpurw.inputs.load import from_bytes, is_text, load, starting_from
from gpurw.inputs.stim.error_models import TAG_OR_COMMENT, model_from_object, model_from_text

_OWN_LINE = re.compile(
    r"^[ \t]*(?:(?:error|shift_detectors|logical_observable)\b|detector\b[^#\n]*[ \t]D\d)", re.IGNORECASE | re.MULTILINE
)


def load_detectors(source: Any) -> ErrorModel | Circuit:
    """From a Stim circuit or a detector error model: an object, its text or its file."""
    if isinstance(source, ErrorModel):
        return source
    if any(kind.__name__ == "DetectorErrorModel" for kind in type(source).__mro__):
        return model_from_object(source)
    if (
        isinstance(source, str)
        and _OWN_LINE.search(source)
        and (is_text(source) or re.search(r"\s[DL]?\d+\s*$", source))
    ):
        return model_from_text(tidy(source), "<text>")
    if isinstance(source, os.PathLike) or (isinstance(source, str) and not is_text(source)):
        return detectors_from_bytes(read_bytes(source), source)
    return _with_detectors(load(source))


def detectors_from_bytes(data: bytes, path: str | os.PathLike[str]) -> ErrorModel | Circuit:
    name = display_name(path)
    text = decode(data, name)
    if _OWN_LINE.search(text) or (name.lower().endswith(".dem") and not TAG_OR_COMMENT.sub("", text).strip()):
        return model_from_text(text, name)
    return _with_detectors(starting_from(from_bytes(data, path), None))


def _with_detectors(circuit: Any) -> Circuit:
    if not isinstance(circuit, Circuit) or not (circuit.detectors or circuit.observables):
        raise InputError("this needs a detector error model, or a Stim circuit with DETECTOR or OBSERVABLE_INCLUDE")
    return circuit
