"""Shots in pieces, on threads or on a cluster, and the checkpoint of a count."""

import hashlib
import json
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gpurw._files import write_atomically
from gpurw._progress import Progress, warn_if_long
from gpurw.backends.cpu.frames import BLOCK
from gpurw.backends.cpu.shots import LANES, Drawn, ShotWork, draw_range
from gpurw.errors import StorageError
from gpurw.inputs.arguments.types import FilePath
from gpurw.planning.options import Options
from gpurw.planning.shots import SweepPlan
from gpurw.running.cluster import site_of

NO_OUTPUTS = range(0)
_PIECE_SECONDS, _PIECE_BYTES, _PIECES_A_ROUND = 0.02, 1 << 18, 16
"""A round has so many pieces for each thread, and ends when its slowest does. On a cluster, pieces are longer."""
_LONGER_ON_A_CLUSTER, _THREADS_OF_A_CLUSTER = 16, 16
_MAGIC = "gpurw-count"
_LINE = re.compile(
    rf"({_MAGIC} 1 ([0-9a-f]{{64}}) (-?\d{{1,19}}) (\d{{1,19}}) (\d{{1,19}}) (\d{{1,19}})) ([0-9a-f]{{8}})\n"
)


class Round(NamedTuple):
    """The pieces of all shots up to `stop` that earlier rounds have not given."""

    stop: int
    pieces: list[Drawn]


def _piece_size(seconds_a_shot: float, bytes_a_shot: int, share: int) -> int:
    """Whole blocks of frames where that leaves work for every thread, and otherwise whole sets of lanes."""
    size = min(
        int(_PIECE_SECONDS / seconds_a_shot),
        _PIECE_BYTES // max(1, bytes_a_shot),
        max(share, 1 if seconds_a_shot > 1e-5 else BLOCK),
    )
    return size // BLOCK * BLOCK or max(1, size // LANES) * LANES


def rounds_of_shots(
    plan: SweepPlan, work: ShotWork, ranges: tuple[range, range], shots: range, options: Options
) -> Iterator[Round]:
    """The outputs in two `ranges`, for a range of a seed's shots. A plan that does not fit is refused at once."""
    site = site_of(options)
    options = replace(options, threads=plan.threads_that_fit(options, site))
    threads, longer = (_THREADS_OF_A_CLUSTER, _LONGER_ON_A_CLUSTER) if options.client else (options.thread_count, 1)
    size = _piece_size(plan.seconds / longer, sum(map(len, ranges)) // 8, -(-len(shots) // threads))
    warn_if_long(plan.seconds / options.thread_count, len(shots), "shot")

    def rounds() -> Iterator[Round]:
        starts = shots[::size]
        with Progress("sampling", options.progress) as progress:
            for first in range(0, len(starts), _PIECES_A_ROUND * threads):
                own = starts[first : first + _PIECES_A_ROUND * threads]
                runs = [(work, options.precision, ranges, start, min(start + size, shots.stop)) for start in own]
                is_alone = not options.client and 1 in (len(runs), threads)
                pieces = [draw_range(*run) for run in runs] if is_alone else site.run_all(options, draw_range, runs)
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
