"""Shots in pieces, on threads or on a cluster, and the checkpoint of a count."""

import hashlib
import json
import math
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gpurw._files import write_atomically
from gpurw._machine import format_bytes
from gpurw._progress import Progress, warn_if_long
from gpurw.backends.shot_engine import BLOCK, Drawn, ShotEngine, ShotWork
from gpurw.errors import MemoryLimitError, StorageError
from gpurw.inputs.arguments.types import FilePath
from gpurw.planning.contraction import MOST_SLICE_BITS
from gpurw.planning.options import Options
from gpurw.planning.shots import PlannedShots
from gpurw.running.cluster import site_of
from gpurw.running.engines import require_backend
from gpurw.running.sliced_shots import SlicedReads

NO_OUTPUTS = range(0)
_PIECES_A_ROUND, _SECONDS_A_ROUND = 16, 4.0
"""The most for each worker. A round ends when its slowest piece does, and only then shows progress."""
_LONGER_ON_A_CLUSTER, _WORKERS_OF_A_CLUSTER = 16, 16
_SECONDS_TO_SPLIT_A_BLOCK = 1e-5
"""A piece makes the frames of whole blocks, so quicker shots than these are not worth dividing further."""
_NARROWEST_TO_SLICE = 4
"""Below this width it is not the tables that take the memory."""
_MAGIC = "gpurw-count"
_LINE = re.compile(
    rf"({_MAGIC} 1 ([0-9a-f]{{64}}) (-?\d{{1,19}}) (\d{{1,19}}) (\d{{1,19}}) (\d{{1,19}})) ([0-9a-f]{{8}})\s*"
)


class Round(NamedTuple):
    """The pieces of all shots up to `stop` that earlier rounds have not given."""

    stop: int
    pieces: list[Drawn]


def shot_engine(plan: PlannedShots, options: Options, shots: float) -> ShotEngine:
    """One that fits in memory, or `MemoryLimitError`."""
    require_backend(options)
    engine = plan.engine(options, site_of(options), shots)
    if engine.workers:
        return engine
    if plan.route.width < _NARROWEST_TO_SLICE or plan.route.width > math.log2(engine.load.limit + 1) + MOST_SLICE_BITS:
        raise MemoryLimitError(
            f"a shot has width {plan.route.width}, and needs {format_bytes(engine.worker_bytes)} of memory where it "
            f"may have {format_bytes(int(engine.load.limit))}. Allow more memory, search longer, or use single "
            "precision."
        )
    return SlicedReads(plan, options, shots)


def _piece_size(engine: ShotEngine, seconds: float, bytes_a_shot: int, share: int) -> int:
    """Whole blocks of frames where that leaves work for every worker, and otherwise whole batches."""
    least = 1 if engine.seconds > _SECONDS_TO_SPLIT_A_BLOCK else BLOCK
    size = min(int(seconds / engine.seconds), engine.piece_bytes // max(1, bytes_a_shot), max(share, least))
    return size // BLOCK * BLOCK or max(1, size // engine.fewest_shots) * engine.fewest_shots


def rounds_of_shots(
    engine: ShotEngine, work: ShotWork, ranges: tuple[range, range], shots: range, options: Options
) -> Iterator[Round]:
    """The outputs in two `ranges`, for a range of a seed's shots."""
    options = replace(options, threads=engine.workers, client=None if engine.spreads_itself else options.client)
    workers, longer = (_WORKERS_OF_A_CLUSTER, _LONGER_ON_A_CLUSTER) if options.client else (engine.workers, 1)
    size = _piece_size(engine, engine.piece_seconds * longer, sum(map(len, ranges)) // 8, -(-len(shots) // workers))
    at_once = workers * max(1, min(_PIECES_A_ROUND, int(_SECONDS_A_ROUND * longer / (size * engine.seconds))))
    warn_if_long(engine.seconds / engine.workers, len(shots), "shot")

    def rounds() -> Iterator[Round]:
        starts, site = shots[::size], site_of(options)
        with Progress("sampling", options.progress) as progress:
            for first in range(0, len(starts), at_once):
                runs = [
                    (work, ranges, start, min(start + size, shots.stop)) for start in starts[first : first + at_once]
                ]
                is_alone = not options.client and 1 in (len(runs), workers)
                pieces = [engine.draw(*run) for run in runs] if is_alone else site.run_all(options, engine.draw, runs)
                progress.move_to((runs[-1][-1] - shots.start) / len(shots))
                yield Round(runs[-1][-1], pieces)

    return rounds()


class Tally(NamedTuple):
    """How far a count has come, and the key of its random numbers."""

    key: int
    shots: int = 0
    accepted: int = 0
    errors: int = 0


class CountFile:
    """One line, replaced whole after each round. `question` is all that the count's distribution depends on."""

    def __init__(self, path: FilePath, question: Any) -> None:
        self._name, self._hash = os.fspath(path), hashlib.sha256(json.dumps(question).encode()).hexdigest()

    def read(self, most_shots: int) -> Tally | None:
        try:
            with Path(self._name).open("rb") as file:
                text = file.read(400).decode("ascii", "replace")
        except FileNotFoundError:
            return None
        except OSError as error:
            raise StorageError(f"cannot read the checkpoint {self._name}: {error.strerror}") from None
        if not text:
            return None
        if not (line := _LINE.fullmatch(text)) or int(line[7], 16) != zlib.crc32(line[1].encode()):
            reason = "is not the checkpoint of a count, or is damaged, or is of a newer gpurw"
        elif line[2] != self._hash:
            reason = "belongs to another circuit, seed, noise scale, postselection or parameters"
        elif int(line[4]) > most_shots:
            reason = f"has counted {int(line[4]):,} shots, which is more than are asked for"
        else:
            return Tally(*map(int, line.groups()[2:6]))
        raise StorageError(f"{self._name} {reason}. It was left as it is; name another.")

    def write(self, tally: Tally) -> None:
        line = " ".join(map(str, (_MAGIC, 1, self._hash, *tally))).encode()
        write_atomically(self._name, b"%s %08x\n" % (line, zlib.crc32(line)))
