"""The cores and the memory that this process may use, a container's limits included."""

import functools
import math
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpurw.errors import BackendError

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and its ancestors, in version 2 and in version 1."""
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            relative = Path(path.lstrip("/"))
            yield from (_CGROUPS / (controller if controllers else "") / part for part in (relative, *relative.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def usable_cores() -> int:
    """Finding them takes longer than a small contraction, so the answer is kept for up to a second."""
    return _usable_cores(_CGROUPS, int(time.monotonic()))


@functools.lru_cache(maxsize=1)
def _usable_cores(_root: Path, _second: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _control_groups("cpu"):
        quota = _read(group / "cpu.max").split() or [_read(group / f"cpu.cfs_{x}_us") for x in ("quota", "period")]
        if quota[0].isdigit():
            cores = min(cores, math.ceil(int(quota[0]) / int(quota[1])))
    return cores


def free_memory() -> int:
    """In bytes. File cache that the kernel can drop counts as free."""
    import psutil

    free = psutil.virtual_memory().available
    for group in _control_groups("memory"):
        limit = _read(group / "memory.max") or _read(group / "memory.limit_in_bytes")
        used = _read(group / "memory.current") or _read(group / "memory.usage_in_bytes")
        if limit.isdigit() and used.isdigit():
            statistics = dict(line.split()[:2] for line in _read(group / "memory.stat").splitlines())
            cache = statistics.get("total_inactive_file") or statistics.get("inactive_file", "0")
            free = min(free, int(limit) - int(used) + int(cache))
    if sys.platform == "linux":
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            free = min(free, address_space - psutil.Process().memory_info().vms)
    return max(free, 0)


def format_bytes(count: float) -> str:
    if count >= 1e18:
        return f"2^{math.log2(count):.1f} bytes"
    power = min(5, int(math.log10(max(count, 1) * 1.0005) // 3))
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def require_dask() -> Any:
    try:
        import distributed
    except ImportError:
        raise BackendError(
            "a cluster needs Dask, which is not installed; run: pip install 'dask[distributed]'"
        ) from None
    return distributed
