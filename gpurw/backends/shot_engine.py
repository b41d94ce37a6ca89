"""A shot engine is one way in which a backend draws a plan's shots. It knows its time and its memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.engine import Setup
from gpurw.decomposition.cost import Costs
from gpurw.decomposition.tours import Tour
from gpurw.program.frame_tape import FaultTable, FrameTape
from gpurw.program.sweep import WIDEST, Differences, Sweep, Words
from gpurw.program.tour import LoweredTour, TourPrograms

WORDS = 8
BLOCK = 64 * WORDS
"""So many shots share one clock of faults. A row of their frames is `WORDS` words, which is a cache line."""
Bytes = NDArray[np.uint8]
Route: TypeAlias = Sweep | TourPrograms
"""How the amplitudes are made between which a shot chooses at each leaf."""


class Selection(NamedTuple):
    """Rows of the outputs: those that reject a shot before its moves and after them, and those that count an error."""

    early: Words
    late: Words
    errors: Words


class ShotWork(NamedTuple):
    """With a route, all that is needed to draw any range of a seed's shots. The leaves are in the route's order."""

    tape: FrameTape
    faults: FaultTable
    reversals: Differences  # for each leaf, those whose move reverses its angle
    first_members: Words  # of each leaf
    half_angles: NDArray[np.float64]  # (members, 2): each one's cosine and sine
    selection: Selection
    key: int


class Drawn(NamedTuple):
    accepted: int
    errors: int
    packed: tuple[Bytes, Bytes]  # the accepted shots' bits in two ranges of the outputs


class ShotLoad(NamedTuple):
    """What a backend is asked to draw."""

    route: Route
    tape: FrameTape
    faults: FaultTable
    setup: Setup
    shots: float
    limit: float  # in bytes


Drawer: TypeAlias = Callable[[ShotWork, tuple[range, range], int, int], Drawn]
"""It gives the outputs in two ranges, for the shots from a first to a stop. It holds memory, and serves one thread."""


class ShotEngine(ABC):
    """A *worker* is a thread, a team of threads, or a device. Each draws pieces of its own."""

    name: str
    fewest_shots = 8
    """Fewer take as long."""
    piece_seconds, piece_bytes = 0.02, 1 << 18
    """The most for a piece: long beside handing it over, and with results that stay in a cache."""
    spreads_itself = False
    """Whether it uses a cluster in its own way, so that its pieces are drawn in this process."""

    def __init__(self, load: ShotLoad) -> None:
        self.load, self._idle = load, list[Drawer]()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.load,)

    @property
    @abstractmethod
    def seconds(self) -> float:
        """Predicted for one worker, and a shot that is not rejected early."""

    @property
    @abstractmethod
    def worker_bytes(self) -> int: ...

    @abstractmethod
    def _start(self) -> Drawer: ...

    @property
    def workers(self) -> int:
        """As many as are allowed and fit, which may be none."""
        return int(min(self.load.setup.threads, self.load.limit / self.worker_bytes))

    def seconds_alone(self) -> float:
        """Of all the shots on one worker, with what it takes to start."""
        return self.seconds * max(self.load.shots, self.fewest_shots)

    def total_seconds(self) -> float:
        """On all threads, if they fit."""
        return self.seconds_alone() / self.load.setup.threads

    def draw(self, work: ShotWork, ranges: tuple[range, range], first: int, stop: int) -> Drawn:
        """From any thread."""
        try:
            drawer = self._idle.pop()
        except IndexError:
            drawer = self._start()
        drawn = drawer(work, ranges, first, stop)
        self._idle.append(drawer)
        return drawn


class SweepEngine(ShotEngine):
    @property
    def sweep(self) -> Sweep:
        assert isinstance(self.load.route, Sweep)
        return self.load.route


class TourEngine(ShotEngine):
    @property
    @abstractmethod
    def costs(self) -> Costs: ...

    @property
    def _programs(self) -> TourPrograms:
        assert isinstance(self.load.route, TourPrograms)
        return self.load.route

    @property
    def tour(self) -> Tour:
        return self._programs.tour

    @property
    def lowered(self) -> LoweredTour:
        return self._programs.lowered(self.costs)

    def table_bytes(self, batch: int) -> int:
        """A tour that surely does not fit gets a lower bound, and no Program."""
        itemsize = self.load.setup.dtype.itemsize
        least = batch * itemsize << self.load.route.width
        is_hopeless = least > self.load.limit or self.load.route.width > WIDEST
        return least if is_hopeless else self.lowered.layout.peak_bytes(itemsize, batch)
