"""Circuits with rotations, to and from what a `stim.Circuit` can hold."""

import os
from typing import Any

from gpurw.errors import InputError
from gpurw.inputs.arguments.types import FilePath, StimObject
from gpurw.inputs.common.text import decode, display_name, read_bytes, tidy
from gpurw.inputs.load import is_text
from gpurw.inputs.stim.library import require_stim


def _text_of(circuit: Any) -> tuple[str, str]:
    """Also its name."""
    if isinstance(circuit, require_stim().Circuit):
        from gpurw.inputs.stim.text import exact_text

        return exact_text(circuit), "the Stim circuit"
    if not isinstance(circuit, str | os.PathLike):
        raise InputError(f"this takes a Stim circuit, its text or its path; got {type(circuit).__name__}")
    if isinstance(circuit, str) and is_text(circuit):
        return tidy(circuit), "<text>"
    return decode(read_bytes(circuit), display_name(circuit)), display_name(circuit)


def with_tsim_gates(circuit: StimObject | FilePath) -> str:
    """Read Tsim's tags, such as `S[T]` and `I[R_Z(theta=0.1*pi)]`, as the gates that they stand for.

    Args:
        circuit: Stim's, as an object, its text or its path.

    Returns:
        The circuit's text with those gates, which every function of gpurw takes.

    >>> import gpurw
    >>> gpurw.with_tsim_gates("S[T] 0\\nI[R_X(theta=0.1*pi)] 1").splitlines()
    ['T 0', 'R_X(0.1) 1']
    """
    text = _text_of(circuit)[0]
    from gpurw.inputs.stim.rewriting import with_tags_as_gates

    return with_tags_as_gates(text) + "\n"


def twirled(circuit: StimObject | FilePath) -> Any:
    """Replace each rotation by the nearest Clifford one, and the Pauli twirl of what is left.

    Args:
        circuit: Stim's, as an object, its text or its path. Its rotations are gates, or Tsim's tags.

    Returns:
        A `stim.Circuit`.

    >>> import gpurw
    >>> print(gpurw.twirled("R_Z(0.1) 0"))
    Z_ERROR(0.0244717) 0
    """
    text, name = _text_of(circuit)
    from gpurw.inputs.stim.rewriting import twirled_circuit, with_tags_as_gates

    return twirled_circuit(with_tags_as_gates(text), name)
