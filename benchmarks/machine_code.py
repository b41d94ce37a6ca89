"""The loops of the kernels' sm_90 machine code, as NVRTC compiles it and nvdisasm lists it.

A loop runs from a label to the last branch back to it. Every instruction in it counts, also one that a predicate or a
forward branch may skip. Loops are told apart by the loads, stores and arithmetic that they hold.
"""

import functools
import importlib.metadata
import io
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from gpurw.backends.cuda import source

_INSTRUCTION = re.compile(r"\s+/\*[0-9a-f]+\*/\s+(?:@!?\w+ )?(\w+)[^`;]*(?:`\((\S+)\))?")
_ADDS, _PRODUCTS = ("DADD", "FADD"), ("DFMA", "FFMA", "DMUL", "FMUL")


class Loop(NamedTuple):
    own: list[str]  # the operations that are in no inner loop
    inner: list["Loop"]

    def holds(self, *operations: str) -> int:
        return sum(map(self.own.count, operations))

    def with_all_inside(self) -> list["Loop"]:
        return [self, *(loop for each in self.inner for loop in each.with_all_inside())]

    def innermost(self) -> list["Loop"]:
        return [loop for loop in self.with_all_inside() if not loop.inner]

    def around(self, loop: "Loop") -> "Loop":
        return next(outer for outer in self.with_all_inside() if any(each is loop for each in outer.inner))


class Counts(NamedTuple):
    """Instructions of one thread."""

    an_entry: float
    set_up: float = 0  # once, to find its place
    a_butterfly_level: float = 0  # for each entry and Hadamard


def disassembler() -> str | None:
    try:
        files = importlib.metadata.files("nvidia-cuda-nvdisasm") or []
    except importlib.metadata.PackageNotFoundError:
        files = []
    return next((str(file.locate()) for file in files if file.name == "nvdisasm"), shutil.which("nvdisasm"))


def _compiled(dtype: Any, *options: str, log: Any = None) -> bytes:
    import cupy

    program = cupy.cuda.compiler._NVRTCProgram(source.kernel_source(), "kernels.cu", method="cubin")
    return program.compile((*source.compiler_options(dtype), "-ftz=true", "-arch=sm_90", *options), log)[0]


@functools.cache
def kernels(dtype: Any) -> dict[str, Loop]:
    cubin = _compiled(dtype)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "kernels.cubin").write_bytes(cubin + b"\0")  # CuPy drops the last byte.
        listing = subprocess.run([str(disassembler()), "-c", path], capture_output=True, text=True, check=True).stdout
    parts = re.split(r"^\.text\.(\w+):$", listing, flags=re.MULTILINE)
    return {name: loops_of(text) for name, text in zip(parts[1::2], parts[2::2], strict=True)}


def loops_of(listing: str) -> Loop:
    operations, labels, ends = list[str](), dict[str, int](), dict[int, int]()
    for line in listing.splitlines():
        if line.endswith(":"):
            labels[line[:-1]] = len(operations)
        elif (found := _INSTRUCTION.match(line)) and found[1] != "NOP":
            operations.append(found[1])
            if found[1] == "BRA" and found[2] in labels:
                ends[labels[found[2]]] = len(operations)

    def between(at: int, end: int) -> Loop:
        loop = Loop([], [])
        while at < end:
            if at in ends:
                last = ends.pop(at)
                loop.inner.append(between(at, last))
                at = last
            else:
                loop.own.append(operations[at])
                at += 1
        return loop

    return between(0, len(operations))


def _set_up(kernel: Loop, runs: Loop, bits_set: float) -> float:
    """All that is outside the loop over runs. Its innermost loops go round once for each set bit of a position."""
    inside = {id(loop) for loop in runs.with_all_inside()}
    outside = [loop for loop in kernel.with_all_inside() if id(loop) not in inside]
    return sum(len(loop.own) * (1 if loop.inner or loop.holds("BAR") else bits_set) for loop in outside)


def tile_pass(dtype: Any, entries_a_run: int, bits_set: float) -> Counts:
    kernel = kernels(dtype)["tile_pass"]
    (load,) = (loop for loop in kernel.innermost() if loop.holds("STS") and not loop.holds("LDS"))
    (store,) = (loop for loop in kernel.innermost() if loop.holds("STG") and loop.holds("LDS"))
    butterflies = max(kernel.innermost(), key=lambda loop: loop.holds("LDS") * loop.holds("STS"))
    tiles, entries = kernel.around(load), butterflies.holds("LDS")
    moving = len(load.own) / load.holds("STS") + len(store.own) / store.holds("STG") + len(tiles.own) / entries_a_run
    return Counts(moving, _set_up(kernel, tiles, bits_set), len(butterflies.own) / entries / (entries.bit_length() - 1))


def direct_merges(dtype: Any, entries_a_run: int, bits_set: float) -> Counts:
    """An entry is one term: two loads, their product, and a store if it ends a sum."""
    kernel = kernels(dtype)["direct_merges"]
    (terms,) = (loop for loop in kernel.innermost() if loop.holds("STG") and loop.holds(*_PRODUCTS))
    runs = kernel.around(terms)
    return Counts(len(terms.own) / terms.holds("STG") + len(runs.own) / entries_a_run, _set_up(kernel, runs, bits_set))


def side_by_side(dtype: Any) -> Counts:
    """The dearer of a term of a merge, and an entry's way in and out of a frame change."""
    loops = [loop for loop in kernels(dtype)["side_by_side"].innermost() if loop.holds("LD")]
    terms = [4 * len(loop.own) / loop.holds(*_PRODUCTS) for loop in loops if not loop.holds("ST", "STG")]
    load, store = (loop for loop in loops if loop.holds("ST") and not loop.holds(*_ADDS, *_PRODUCTS))
    return Counts(max(*terms, sum(len(loop.own) / loop.holds("ST") for loop in (load, store))))


def sweep_shots(dtype: Any) -> Counts:
    """An entry is a term of a merge, with its store. `set_up` is the rest of a leaf, with each loop run once."""
    kernel = kernels(dtype)["sweep_shots"]
    (terms,) = (loop for loop in kernel.innermost() if loop.holds(*_PRODUCTS) and loop.holds("LDG") == 1)
    entries = kernel.around(terms)
    leaves = kernel.around(entries)
    a_term = len(entries.own) + len(terms.own)
    return Counts(a_term, sum(len(loop.own) for loop in leaves.with_all_inside()) - a_term)


def all_instructions(dtype: Any, name: str) -> int:
    return sum(len(loop.own) for loop in kernels(dtype)[name].with_all_inside())


@functools.cache
def resources(dtype: Any) -> dict[str, tuple[int, int]]:
    """For each kernel, its registers and the bytes that it spills."""
    log = io.StringIO()
    _compiled(dtype, "--ptxas-options=-v", "--no-cache", log=log)
    pattern = r"Compiling entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers"
    return {name: (int(used), int(spills)) for name, spills, used in re.findall(pattern, log.getvalue(), re.DOTALL)}
