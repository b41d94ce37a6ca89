"""The search for a shot's route: a sweep along a line of its leaves, or where that is wide, a tour of a tree."""

import itertools
import logging
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from gpurw.backends.cpu.shots import nominal_seconds, seconds_of_terms
from gpurw.backends.shot_engine import Route
from gpurw.decomposition.cost import merges
from gpurw.decomposition.cuts import Cuts
from gpurw.decomposition.leaf_orders import searched_order
from gpurw.decomposition.tours import Tour, nearest_first, tour_of
from gpurw.decomposition.tree import linear_tree
from gpurw.diagram.circuit import Circuit
from gpurw.diagram.shot_graph import as_diagram, shot_graph
from gpurw.diagram.shot_model import ShotModel
from gpurw.planning.contraction import Problem
from gpurw.planning.finding import find_contraction
from gpurw.planning.options import Options
from gpurw.planning.site import Site
from gpurw.program.sweep import Sweep, lower_sweep
from gpurw.program.tour import TourPrograms

_log = logging.getLogger(__name__)
_ORDER_SHARE, _LONGEST_SEARCH, _MOST_TOURS = 0.06, 10.0, 24
"""By default, a search for an order takes this share of all shots' predicted time, and at most so many seconds."""
_MOST_TO_SAVE = 40.0
"""The search for a tree goes as if it could save no more seconds than these, and so takes at most 40% of them."""
_TERMS_OF_A_WIDE_LEAF = 100
"""A sweep with fewer terms for each leaf is quicker than any tour, which has two merges for each."""
_SECONDS_TO_TRY, _SECONDS_A_LEAF_OF_A_TOUR = 3e-3, 2e-4
"""Measured on 70 to 700 leaves. The first tree, lowering and encoding take about as long as three more tours."""
_SHARE_FOR_ORDERS = 0.125
"""Of a search time that is given: for the sweep's order if a tree is to follow, and again for the tour's."""


class _RouteSearch:
    def __init__(
        self, circuit: Circuit, model: ShotModel, options: Options, site: Site, shots: float, rival: float
    ) -> None:
        self._circuit, self._model, self._options, self._site = circuit, model, options, site
        self._shots, self._rival, self._leaves, self._began = shots, rival, len(model.members), time.monotonic()
        self._one_tour = _SECONDS_A_LEAF_OF_A_TOUR * self._leaves
        self._price_of_a_tour = _SECONDS_TO_TRY + 4 * self._one_tour

    def _is_wide(self, terms: float) -> bool:
        return terms > _TERMS_OF_A_WIDE_LEAF * self._leaves

    def _spent(self, counted: float) -> float:
        return time.monotonic() - self._began if self._options.by_clock else counted

    def _worth(self, seconds_a_shot: float) -> float:
        return min(_ORDER_SHARE * min(self._shots * seconds_a_shot, self._rival), _LONGEST_SEARCH)

    def order(self) -> list[int]:
        def may_go_on(counted: float, terms: float) -> bool:
            given, is_wide = self._options.search_time, self._is_wide(terms)
            if given is not None:
                return self._spent(counted) < given * (_SHARE_FOR_ORDERS if is_wide else 1)
            return counted < min(self._worth(seconds_of_terms(terms)), self._price_of_a_tour if is_wide else math.inf)

        run_all = partial(Site().run_all, self._options)
        return searched_order(self._circuit, self._model, self._options.seed, may_go_on, run_all)

    def seconds(self, route: Route | None) -> float:
        """Of all shots on one core, and infinite if it does not fit under the cap."""
        options = self._options
        return nominal_seconds(route, options.precision, self._shots, options.memory or math.inf) if route else math.inf

    def may_a_tour_pay(self, sweep: Sweep | None) -> bool:
        if not sweep or (seconds := self.seconds(sweep)) == math.inf:
            return self._leaves > 1
        is_long = bool(self._options.search_time) or min(seconds, self._rival) > 2 * self._price_of_a_tour
        return is_long and self._is_wide(sweep.multiplications())

    def tree(self, order: list[int], rival: float) -> Cuts:
        options, places = self._options, [self._circuit.gates[own[0].gate][1][0] for own in self._model.members]
        if options.search_time:
            options = replace(options, search_time=options.search_time * (1 - 2 * _SHARE_FOR_ORDERS))
        diagram = as_diagram(shot_graph(self._model, order), range(self._leaves), places)
        problem = Problem(diagram, self._circuit.couplings(), (), self._shots, start=linear_tree(order))
        return find_contraction(problem, options, self._site, min(rival, self._rival, _MOST_TO_SAVE)).cuts

    def _orders(self, cuts: Cuts, known: list[int]) -> Iterator[list[int]]:
        """Those that were best most often come first. Forwards wins on error-correcting codes."""
        draw = partial(
            nearest_first,
            self._model,
            cuts,
            merges(cuts, self._options.costs())[0],
            np.random.default_rng(self._options.seed),
        )
        for number in itertools.count():
            yield draw(is_backwards=True, in_layers=True)
            yield draw(is_backwards=False, in_layers=False)
            yield draw(is_backwards=True, in_layers=False)
            yield draw(is_backwards=False, in_layers=True) if number else known

    def tour(self, cuts: Cuts, known: list[int]) -> Tour:
        given, best, least = self._options.search_time, None, math.inf
        for tried, order in enumerate(itertools.islice(self._orders(cuts, known), _MOST_TOURS), 1):
            tour = tour_of(self._model, cuts.tree, order)
            seconds = nominal_seconds(TourPrograms(self._model, tour), self._options.precision, self._shots)
            if not best or seconds < least:
                best, least = tour, seconds
            counted = (given or 0) * (1 - _SHARE_FOR_ORDERS) + tried * self._one_tour
            if self._spent(counted) >= (given if given is not None else self._worth(least / self._shots)):
                break
        assert best
        return best


def find_route(
    circuit: Circuit, model: ShotModel, options: Options, site: Site, shots: float, rival_seconds: float = math.inf
) -> tuple[list[int], Route]:
    """The order of the leaves, and the route. No search saves more than another way's `rival_seconds`."""
    search = _RouteSearch(circuit, model, options, site, shots, rival_seconds)
    order = search.order()
    sweep = lower_sweep(model, order)
    if sweep and not search.may_a_tour_pay(sweep):
        return order, sweep
    by_sweep = search.seconds(sweep)
    programs = TourPrograms(model, search.tour(search.tree(order, by_sweep), order))
    by_tour = search.seconds(programs)
    _log.info("all shots take %.2g s by a sweep, and %.2g s by a tour", by_sweep, by_tour)
    return (order, sweep) if sweep and by_sweep < by_tour else (programs.tour.order, programs)
