"""How shots are planned: the model, the search for its order, and what the kernels then need."""

import logging
import math
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpurw._machine import format_bytes
from gpurw.backends.cpu import shots as kernels
from gpurw.backends.cpu.shots import Selection, ShotWork
from gpurw.backends.registry import CPU
from gpurw.decomposition.leaf_orders import is_allowed, searched_order
from gpurw.diagram.circuit import Circuit, Parity
from gpurw.diagram.shot_model import shot_model
from gpurw.errors import MemoryLimitError
from gpurw.planning.angle_table import AngleTable
from gpurw.planning.options import Options
from gpurw.planning.site import Site
from gpurw.program.frame_tape import INVERT, fault_table, frame_tape
from gpurw.program.sweep import WIDEST, lower_sweep

_log = logging.getLogger(__name__)
_SEARCH_SHARE, _LONGEST_SEARCH = 0.02, 20.0
"""By default, of the time predicted for all shots, and in seconds."""
_SURELY_FREE = 1 << 24


def planning_seconds(circuit: Circuit, rotations: int) -> float:
    """A rough figure for all that comes before the search."""
    return 1e-3 + 1e-5 * len(circuit.gates) + 5e-5 * rotations + 2e-7 * rotations**2


class SweepPlan:
    """The sweep and the frames of a circuit's outputs. No search saves more than another way's `rival_seconds`."""

    def __init__(
        self, circuit: Circuit, outputs: Sequence[Parity], options: Options, shots: float,
        known_order: list[int] | None = None, rival_seconds: float = math.inf,
    ) -> None:  # fmt: skip
        began, model = time.monotonic(), shot_model(circuit, outputs)

        def may_go_on(spent: float, terms: float) -> bool:
            if options.search_time is not None:
                return (time.monotonic() - began if options.by_clock else spent) < options.search_time
            return spent < min(
                _SEARCH_SHARE * min(shots * kernels.seconds_of_terms(terms), rival_seconds), _LONGEST_SEARCH
            )

        if known_order is not None and is_allowed(model, known_order):
            self.order = known_order
        else:
            self.order = searched_order(circuit, model, options.seed, may_go_on, partial(Site().run_all, options))
        self.sweep = lower_sweep(model, self.order)
        self.tape, self._kinds = frame_tape(circuit, outputs, model, self.order)
        self.seconds = kernels.seconds_a_shot(self.sweep, self.tape, fault_table(self._kinds, 1.0))
        """Predicted for one shot on one core."""
        members = [model.members[leaf] for leaf in self.order]
        self._first_members = np.cumsum([0, *map(len, members)])
        angles = [circuit.gates[member.gate][2] for own in members for member in own]
        self._angles, self._are_movable = AngleTable(angles, len(circuit.parameters)), list(map(bool, model.flippers))
        _log.info(
            "a sweep over %d leaves: width %d, 2^%.1f terms, %.2g s a shot", len(self.order), self.sweep.width,
            math.log2(max(1, self.sweep.terms().sum())), self.seconds,
        )  # fmt: skip

    def invert(self, outputs: Sequence[int]) -> None:
        added = np.array([(INVERT, output, 0) for output in outputs], np.int64).reshape(-1, 3)
        self.tape = self.tape._replace(before=np.concatenate([self.tape.before, added]))

    def thread_bytes(self, options: Options) -> int:
        return kernels.thread_bytes(self.sweep, self.tape, options.precision)

    def threads_that_fit(self, options: Options, site: Site) -> int:
        """Of those that the options allow. `MemoryLimitError` if none does."""
        each, wanted = self.thread_bytes(options), options.thread_count
        if each * wanted <= min(options.memory or _SURELY_FREE, _SURELY_FREE):
            return wanted
        limit = site.memory_limit(
            options.updated({"backend": CPU}) if options.device is None else Options(memory=options.memory)
        )
        if each > limit or self.sweep.width > WIDEST:
            raise MemoryLimitError(
                f"a shot's sweep has width {self.sweep.width}, and needs {format_bytes(each)} of memory where it may "
                f"have {format_bytes(limit)}. Allow more memory, search longer, or use single precision."
            )
        return min(wanted, limit // each)

    def work(
        self,
        key: int,
        parameters: Any = (),
        noise_scale: float = 1.0,
        quiet: Sequence[int] = (),
        errors: Sequence[int] = (),
    ) -> ShotWork:
        """A shot is accepted if the outputs `quiet` are all 0, and is an error if any of `errors` is then 1."""
        halves = self._angles(np, np.asarray(parameters, float)) / 2
        early, late = ([row for row in quiet if self._are_movable[row] == moves] for moves in (False, True))
        return ShotWork(
            self.sweep, self.tape, fault_table(self._kinds, noise_scale), self._first_members,
            np.stack([np.cos(halves), np.sin(halves)], axis=1),
            Selection(*(np.array(rows, np.int64) for rows in (early, late, errors))), key,
        )  # fmt: skip
