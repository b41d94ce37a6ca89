"""Planned shots: their model, their route and their frames, and from those what an engine needs."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpurw._machine import format_bytes
from gpurw.backends.interface import Backend
from gpurw.backends.registry import CPU
from gpurw.backends.shot_engine import Route, Selection, ShotEngine, ShotLoad, ShotWork
from gpurw.decomposition.leaf_orders import is_allowed
from gpurw.decomposition.tours import tour_of
from gpurw.decomposition.tree import Tree, linear_tree
from gpurw.diagram.circuit import Circuit, Parity
from gpurw.diagram.shot_model import ShotModel, shot_model
from gpurw.inputs.common.channels import dilated
from gpurw.planning.angle_table import AngleTable
from gpurw.planning.options import Options
from gpurw.planning.routes import find_route
from gpurw.planning.site import Site
from gpurw.program.frame_tape import INVERT, fault_table, frame_tape
from gpurw.program.sweep import lower_sweep, reversals_of
from gpurw.program.tour import TourPrograms

_log = logging.getLogger(__name__)
_SURELY_FREE = 1 << 24
"""In bytes. Asking the machine takes longer than small work does."""


class KnownRoute(NamedTuple):
    """As a plan file holds it. A sweep has no tree."""

    order: list[int]
    tree: Tree | None


def planning_seconds(circuit: Circuit, rotations: int) -> float:
    """A rough figure for all that comes before the search."""
    return 1e-3 + 1e-5 * len(circuit.gates) + 5e-5 * rotations + 2e-7 * rotations**2


def _along(model: ShotModel, order: list[int], tree: Tree | None) -> Route:
    sweep = lower_sweep(model, order) if tree is None else None
    return sweep or TourPrograms(model, tour_of(model, linear_tree(order) if tree is None else tree, order))


class PlannedShots:
    def __init__(
        self, circuit: Circuit, outputs: Sequence[Parity], options: Options, site: Site, shots: float, *,
        known: KnownRoute | None = None, rival_seconds: float = math.inf,
    ) -> None:  # fmt: skip
        circuit = dilated(circuit)
        self.model = model = shot_model(circuit, outputs)
        if known and is_allowed(model, known.order):
            self.order, self.route = known.order, _along(model, *known)
        else:
            self.order, self.route = find_route(circuit, model, options, site, shots, rival_seconds)
        self._tape, self._kinds = frame_tape(circuit, outputs, model, self.order)
        members = [model.members[leaf] for leaf in self.order]
        self._reversals, self._first_members = reversals_of(model, self.order), np.cumsum([0, *map(len, members)])
        angles = [circuit.gates[member.gate][2] for own in members for member in own]
        self._angles, self._faults = AngleTable(angles, len(circuit.parameters)), fault_table(self._kinds, 1.0)

    @property
    def tree(self) -> Tree | None:
        return self.route.tour.tree if isinstance(self.route, TourPrograms) else None

    def invert(self, outputs: Sequence[int]) -> None:
        added = np.array([(INVERT, output, 0) for output in outputs], np.int64).reshape(-1, 3)
        self._tape = self._tape._replace(before=np.concatenate([self._tape.before, added]))

    def load(self, options: Options, shots: float, limit: float = math.inf) -> ShotLoad:
        return ShotLoad(self.route, self._tape, self._faults, options.setup(), shots, limit)

    def _engine_of(self, backend: Backend, options: Options, site: Site, shots: float) -> ShotEngine:
        limit = site.memory_limit(replace(options, backend=backend))
        own = backend.shot_engine(self.load(options, shots, limit))
        return own or self._engine_of(CPU, replace(options, device=None), site, shots)

    def engine(self, options: Options, site: Site, shots: float) -> ShotEngine:
        """That of the first backend on which the route fits, or if there is none, of the last."""
        on_host = CPU.shot_engine(self.load(options, shots, cap := options.memory or math.inf))
        is_small = on_host.worker_bytes * options.thread_count <= min(cap, _SURELY_FREE)
        for backend, _ in options.backend.candidates(on_host.total_seconds(), options.device, site):
            engine = on_host if backend is CPU and is_small else self._engine_of(backend, options, site, shots)
            if engine.workers:
                break
        if _log.isEnabledFor(logging.INFO):
            _log.info(
                "%s of backend '%s' for %d shots: %d leaves, width %d, %.2g s each, %s for each of %d workers",
                engine.name, backend.name, shots, len(self.order), self.route.width, engine.seconds,
                format_bytes(engine.worker_bytes), engine.workers,
            )  # fmt: skip
        return engine

    def work(
        self, key: int, parameters: Any = (), noise_scale: float = 1.0, quiet: Sequence[int] = (),
        errors: Sequence[int] = (),
    ) -> ShotWork:  # fmt: skip
        """A shot is accepted if the outputs `quiet` are all 0, and is an error if any of `errors` is then 1."""
        halves = self._angles(np, np.asarray(parameters, float)) / 2
        early, late = ([row for row in quiet if bool(self.model.flippers[row]) == moves] for moves in (False, True))
        return ShotWork(
            self._tape, self._faults if noise_scale == 1 else fault_table(self._kinds, noise_scale), self._reversals,
            self._first_members, np.stack([np.cos(halves), np.sin(halves)], axis=1),
            Selection(*(np.array(rows, np.int64) for rows in (early, late, errors))), key,
        )  # fmt: skip
