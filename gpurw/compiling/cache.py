"""What makes Numba's disk cache safe: a name for all that a function is built from, and a check of what is loaded.

Numba checks only the file that defines a cached function. The helpers, constants and options that the function takes
from other files are compiled into it too, so the cache must be keyed on those files as well.
"""

import hashlib
import re
import sys
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np

_IMPORT = re.compile(rb"^(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)


@cache
def fingerprint(module: str) -> str | None:
    """Of a module, and of all that it imports from gpurw or its own package. None where a source cannot be read."""
    packages = {"gpurw", module.partition(".")[0]}
    sources: dict[str, bytes] = {}
    waiting = [module, __name__]
    while waiting:
        name = waiting.pop()
        if name in sources or name not in sys.modules or name.partition(".")[0] not in packages:
            continue
        if (source := _source(name)) is None:
            return None
        sources[name] = source
        waiting += _imported_names(source)
    described = repr((llvmlite.__version__, np.__version__, sorted(sources.items())))
    return hashlib.sha256(described.encode()).hexdigest()[:16]


@cache
def _source(module: str) -> bytes | None:
    try:
        return Path(sys.modules[module].__file__ or "").read_bytes()
    except (OSError, AttributeError):
        return None


def _imported_names(source: bytes) -> list[str]:
    """What the top of a file imports. In `from a import b`, both `a` and `a.b` may be modules."""
    names = []
    for origin, members, whole in _IMPORT.findall(source):
        names += [whole or origin, *(origin + b"." + member for member in re.findall(rb"\w+", members))]
    return [name.decode() for name in names]


def checking_signatures(compiled: Any) -> Any:
    """Compile anew where the cache gives code for other argument types.

    Numba numbers a function's cache files with no lock. So two processes that compile it for different types at once
    can leave one's entry pointing at the other's code, which would read complex64 as float64 with no complaint.
    """
    if (stored := getattr(compiled, "_cache", None)) is not None:  # There is none where compiling is turned off.
        load = stored.load_overload

        def checked(types: Any, context: Any) -> Any:
            found = load(types, context)
            return found if found is None or tuple(found.signature.args) == tuple(types) else None

        stored.load_overload = checked
    return compiled


def is_cached(kernel: Any) -> bool:
    """Whether the kernel has a folder to be kept in."""
    return kernel._cache.cache_path is not None


def is_stored(kernel: Any, signature: tuple[Any, ...]) -> bool:
    """Whether the cache has code for these types and this processor. It is far quicker to ask than to load it."""
    if not is_cached(kernel) or not (index := kernel._cache._cache_file._load_index()):
        return False
    return kernel._cache._index_key(signature, kernel.targetctx.codegen()) in index


def ignoring_file_times(compiled: Any) -> Any:
    """The fingerprint says whether the source has changed. Its time changes whenever an image is built or unpacked."""
    if (stored := getattr(compiled, "_cache", None)) is not None:
        stored._cache_file._source_stamp = None
    return compiled
