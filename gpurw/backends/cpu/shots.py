"""The choice among the CPU's engines for shots."""

import math

from gpurw.backends.cpu.sweep import SECONDS_A_TERM, SweepInLanes
from gpurw.backends.cpu.tour import TourInLanes, TourOnTables
from gpurw.backends.engine import Setup
from gpurw.backends.shot_engine import Route, ShotEngine, ShotLoad
from gpurw.program.frame_tape import NO_FRAMES, fault_table
from gpurw.program.sweep import Sweep

WIDEST_IN_LANES = 19
"""At width 18 lanes were up to twice as quick as whole tables, but their code grows with the tables."""


def _quickest_first(load: ShotLoad) -> list[ShotEngine]:
    if isinstance(load.route, Sweep):
        return [SweepInLanes(load)]
    engines = [TourOnTables(load), *[TourInLanes(load)] * (load.route.width <= WIDEST_IN_LANES)]
    return sorted(engines, key=lambda engine: engine.seconds_alone())


def host_shot_engine(load: ShotLoad) -> ShotEngine:
    """The quickest that fits, or any if none does."""
    engines = _quickest_first(load)
    return next((engine for engine in engines if engine.workers), engines[0])


def nominal_seconds(route: Route, precision: str, shots: float, cap: float = math.inf) -> float:
    """Of the shots' moves on one core, by which routes are compared. It is infinite if nothing fits under the cap."""
    engines = _quickest_first(ShotLoad(route, NO_FRAMES, fault_table([], 1.0), Setup(precision), shots, cap))
    return next((engine.seconds_alone() for engine in engines if cap == math.inf or engine.workers), math.inf)


def seconds_of_terms(terms: float) -> float:
    """Of a sweep."""
    return SECONDS_A_TERM * terms
