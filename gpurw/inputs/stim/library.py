"""Stim itself, which is not installed with gpurw where it has no wheel."""

from typing import Any

from gpurw.errors import BackendError


def require_stim() -> Any:
    try:
        import stim
    except ImportError:
        raise BackendError(
            "Stim's formats need the package stim, which is not installed; run: pip install stim. On ARM Linux that "
            "builds it, with a C++ compiler."
        ) from None
    return stim
