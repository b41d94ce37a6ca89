"""From a problem to an engine. Both steps are the planner's, unless a checkpoint or a plan file has the answer."""

import math

from gpurw import _machine
from gpurw.backends.engine import RESULT_BYTES
from gpurw.backends.registry import AUTO
from gpurw.errors import MemoryLimitError
from gpurw.planning import first_release
from gpurw.planning.contraction import Contraction, Problem
from gpurw.planning.finding import find_contraction
from gpurw.planning.fitting import Fit, fit, fit_as_it_is
from gpurw.planning.options import Options
from gpurw.running.cluster import site_of
from gpurw.storage.contractions import one_for

SURELY_FREE = 1 << 26
"""In bytes. Asking the machine takes longer than work of this size."""


def find(problem: Problem, options: Options, rival_seconds: float = math.inf) -> Contraction:
    """A tree for the problem. A backend that cannot run is reported before the search, and not after it."""
    require_backend(options)
    stored = [*options.stored, *(options.checkpoint.contractions if options.checkpoint else ())]
    found = one_for(problem, stored) or _resumed(problem, None, options)
    return found or find_contraction(problem, options, site_of(options), rival_seconds)


def engine_for(contraction: Contraction, rows: int, options: Options, *, is_reverse: bool = False) -> Fit:
    """The backend, the slices and the engine for so many rows, of values or of gradients."""
    site, checkpoint = site_of(options), options.checkpoint
    if not checkpoint or not (section := checkpoint.section_at(checkpoint.position)):
        return fit(contraction, options, site, rows, is_reverse=is_reverse)
    if resumed := _resumed(contraction.problem, contraction, options):
        return fit_as_it_is(resumed, options, site, rows, is_reverse=is_reverse, limit=section.limit)
    # Free memory varies, and the slices must not.
    return fit(contraction, options, site, rows, is_reverse=is_reverse, limit=None if options.memory else section.limit)


def _resumed(problem: Problem, known: Contraction | None, options: Options) -> Contraction | None:
    """The contraction whose partial sums are next in the checkpoint, if it is for this problem."""
    if not (checkpoint := options.checkpoint) or not (section := checkpoint.section_at(checkpoint.position)):
        return None
    if section.version == 1:
        saved = known if problem.made_from is None else None
        return first_release.replanned(problem, saved, options.portable(), site_of(options), section.limit)
    return one_for(problem, checkpoint.contraction_in(section))


def require_backend(options: Options) -> None:
    if options.backend is not AUTO:
        site_of(options).free_memory(options)


def require_room_for_a_result(opened: int, options: Options) -> None:
    """Before any work on a diagram with so many open outputs."""
    needed, cap = RESULT_BYTES << opened, options.memory or math.inf
    if needed > min(cap, SURELY_FREE) and needed > (limit := min(cap, _machine.free_memory())):
        raise MemoryLimitError(
            f"the result alone has 2^{opened} entries, and needs {_machine.format_bytes(needed)} of memory where it "
            f"may have {_machine.format_bytes(limit)}; ask for fewer open qubits"
        )
