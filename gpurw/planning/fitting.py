"""The one place that decides where and how a contraction runs: on which backend, in which slices, by which engine."""

import logging
from dataclasses import replace
from typing import NamedTuple

from gpurw._machine import format_bytes
from gpurw.backends.engine import Engine
from gpurw.errors import MemoryLimitError
from gpurw.planning.contraction import Contraction
from gpurw.planning.options import Options
from gpurw.planning.site import Site
from gpurw.planning.slicing import within_memory

_log = logging.getLogger(__name__)
_VALUES_A_GRADIENT = 3


class Fit(NamedTuple):
    """An engine, the contraction that it runs, and the options with its backend."""

    engine: Engine
    contraction: Contraction
    options: Options


def fit(
    contraction: Contraction, options: Options, site: Site, rows: int, *, is_reverse: bool, limit: int | None = None
) -> Fit:
    """The first backend that takes the contraction as it is, or else the quickest once it is sliced."""
    work = max(_VALUES_A_GRADIENT * rows, contraction.problem.evaluations) if is_reverse else rows
    on_cpu, fits = contraction.seconds(options) * work, list[tuple[float, Fit]]()
    for backend, start_up in options.backend.candidates(on_cpu, options.device, site):
        settled = replace(options, backend=backend)
        room = limit or site.memory_limit(settled)
        if found := _within(contraction, settled, site, room, is_reverse):
            has_rivals = fits or found is not contraction
            seconds = start_up + found.seconds(settled) * work if has_rivals else 0.0
            fits.insert(0, (seconds, Fit(found.engine(settled, room, rows, is_reverse=is_reverse), found, settled)))
            if found is contraction or seconds < on_cpu:
                break
    if not fits:
        raise contraction.unsliced.refusal(settled, room, is_reverse=is_reverse)
    return logged(min(fits, key=lambda each: each[0])[1])


def fit_as_it_is(
    contraction: Contraction, options: Options, site: Site, rows: int, *, is_reverse: bool, limit: int
) -> Fit:
    """For a checkpoint, whose partial sums are those of its own slices. It was sliced for `limit` bytes."""
    for backend, _ in options.backend.candidates(contraction.seconds(options) * rows, options.device, site):
        settled = replace(options, backend=backend)
        most = min(options.memory or 1 << 62, site.free_memory(settled))
        if contraction.engine(settled, most, is_reverse=is_reverse).fits():
            room = min(most, max(site.memory_limit(settled), limit))
            return logged(Fit(contraction.engine(settled, room, rows, is_reverse=is_reverse), contraction, settled))
    needed = contraction.engine(settled, is_reverse=is_reverse).peak_bytes()
    raise MemoryLimitError(
        f"the checkpoint's plan needs {format_bytes(needed)} of memory, and it may have {format_bytes(most)}. "
        "Resume it with more, or name another checkpoint."
    )


def logged(chosen: Fit) -> Fit:
    if _log.isEnabledFor(logging.INFO):
        engine, work = chosen.engine, chosen.engine.work
        _log.info(
            "engine '%s' of backend '%s' for %d %s: width %d, %d slices, %.2g s each, %s of %s", engine.name,
            chosen.options.backend.name, work.rows, "gradients" if work.is_reverse else "values",
            chosen.contraction.cuts.width, engine.slices, engine.seconds, format_bytes(engine.peak_bytes()),
            format_bytes(work.limit),
        )  # fmt: skip
    return chosen


def _within(contraction: Contraction, options: Options, site: Site, limit: int, is_reverse: bool) -> Contraction | None:
    def fits(candidate: Contraction) -> bool:
        return candidate.engine(options, limit, is_reverse=is_reverse).fits()

    key = options.costs(), is_reverse
    if known := next(filter(fits, filter(None, (contraction, contraction.slicings.get(key)))), None):
        return known
    found = (
        _within(contraction, options, site, limit, False)
        if is_reverse
        else within_memory(contraction, options, site, limit)
    )
    while found and not fits(found):  # Its gradient does not, even with some tables computed again.
        if found.engine(options, is_reverse=True).bytes_beside_tables() >= limit:
            return None
        found = within_memory(found, options, site, found.engine(options).peak_bytes() * 2 // 3)
    if found:
        contraction.slicings[key] = found
        _log.info(
            "to fit %s, width %d becomes %d in %d slices, which take %.2g times as long", format_bytes(limit),
            contraction.unsliced.cuts.width, found.cuts.width, found.slices,
            found.seconds(options) / contraction.unsliced.seconds(options),
        )  # fmt: skip
    return found
