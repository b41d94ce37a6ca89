"""What every kind of plan has: its figures, its picture and its file."""

import copy
import html
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, BinaryIO, ClassVar, NamedTuple, Self, Unpack

from gpurw._machine import format_bytes
from gpurw.decomposition.cost import allocation_seconds
from gpurw.errors import InputError, MemoryLimitError, StorageError
from gpurw.inputs.arguments.types import FilePath
from gpurw.planning.contraction import Contraction
from gpurw.planning.options import Options, PlanOptions, RunOptions
from gpurw.planning.plot import plot_contraction
from gpurw.running.checkpoint import with_checkpoint
from gpurw.running.cluster import site_of
from gpurw.running.engines import engine_for
from gpurw.storage.plan_file import SavedPlan, read_plan, save_plan

_FIGURES = "vertices width log2_multiplications log2_paper_flops peak_bytes slices slicing_overhead predicted_seconds"


class Part(NamedTuple):
    """A contraction, how often one evaluation of the plan runs it, and the backend that it was fitted to."""

    contraction: Contraction
    count_of_runs: int = 1
    backend: Any = None


def nominal_seconds(contraction: Contraction, options: Options) -> float:
    """For one evaluation on the machine whose costs the search uses, with the first touch of the memory."""
    return contraction.seconds(options) + allocation_seconds(contraction.cuts, options.costs())


class BasePlan(ABC):
    """The figures are those of one evaluation: an amplitude, an expectation, a noise scale or a shot."""

    _KIND: ClassVar[str]
    """As `storage.plan_file` names it."""
    _SIZES: ClassVar[tuple[str, ...]] = ("qubits",)
    """The properties that come before the figures."""
    _PARAMETERS_ARE: ClassVar[str] = "parameters"

    def __init__(self, parts: Sequence[Part], qubits: int, parameters: tuple[str, ...], options: Options) -> None:
        self._parts, self._qubits, self._parameters = list(parts), qubits, parameters
        self._options = replace(options, checkpoint=None, stored=())

    @abstractmethod
    def _described(self) -> dict[str, Any]:
        """The body of its file."""

    @classmethod
    @abstractmethod
    def _restored(cls, saved: SavedPlan, options: Options) -> Self: ...

    @property
    def qubits(self) -> int:
        """The circuit's, or 0 in a plan over detectors."""
        return self._qubits

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order that an array of values follows."""
        return self._parameters

    @property
    def vertices(self) -> int:
        """The vertices left after the reduction."""
        return sum(part.contraction.unsliced.diagram.leaves for part in self._parts)

    @property
    def width(self) -> int:
        """The largest rank in the tree, after slicing: the largest table has 2^width entries."""
        return max((part.contraction.cuts.width for part in self._parts), default=0)

    @property
    def slices(self) -> int:
        """How many times the tree is contracted for each evaluation. It is 1 unless the memory forces more."""
        return max((part.contraction.slices for part in self._parts), default=1)

    @property
    def log2_multiplications(self) -> float:
        """The cost with all slices counted, and every merge as a matrix product."""
        return self._log2_total(part.contraction.cuts.log2_multiplications() for part in self._parts)

    @property
    def log2_paper_flops(self) -> float:
        """The cost by the count of Kuyanov and Kissinger."""
        return self._log2_total(part.contraction.cuts.log2_paper_flops() for part in self._parts)

    def _log2_total(self, each: Iterable[float]) -> float:
        bits = [b + math.log2(p.contraction.slices * p.count_of_runs) for b, p in zip(each, self._parts, strict=True)]
        return max(bits) + math.log2(sum(2 ** (own - max(bits)) for own in bits)) if bits else 0.0

    @property
    def peak_bytes(self) -> int:
        """The memory that one evaluation needs."""
        engines = (
            part.contraction.engine(self._settled(part), self._options.memory or math.inf) for part in self._parts
        )
        return max((engine.peak_bytes() for engine in engines), default=0)

    @property
    def predicted_seconds(self) -> float:
        """The time on this machine's CPU, whose speed is measured once, or by a GPU's attributes."""
        total = 0.0
        for part in self._parts:
            options, width = self._settled(part), part.contraction.cuts.width
            seconds = nominal_seconds(part.contraction, options) * part.count_of_runs
            total += seconds if options.client else options.backend.measured_seconds(seconds, width, options.setup())
        return total

    @property
    def slicing_overhead(self) -> float:
        """Predicted time over that of the quickest plan that is known with no memory cap, which may be this one."""
        own = list(map(self._seconds, self._parts))
        whole = (self._seconds(part._replace(contraction=part.contraction.unsliced)) for part in self._parts)
        return sum(own) / sum(map(min, own, whole)) if self._parts else 1.0

    def _seconds(self, part: Part) -> float:
        return part.contraction.seconds(self._settled(part)) * part.count_of_runs

    def _settled(self, part: Part) -> Options:
        """The options with the backend that will run the part."""
        options, contraction = self._options, part.contraction
        if part.backend:
            return replace(options, backend=part.backend)
        return site_of(options).with_backend(options, contraction.seconds(options) * contraction.problem.evaluations)

    def _for_call(self, given: RunOptions, checkpoint: FilePath | None) -> Options:
        return with_checkpoint(self._options.updated(given, RunOptions), checkpoint)

    def _fit(self, options: Options) -> Self:
        """Make the slices part of the plan. Without a cap, one that is too large to run is kept, to be looked at."""
        try:
            self._parts = _fitted_parts(self._parts, options)
        except MemoryLimitError:
            if options.memory is not None:
                raise
        return self

    def fitted(self, *, checkpoint: FilePath | None = None, **options: Unpack[PlanOptions]) -> Self:
        """Give the plan as it runs under other options, such as a lower memory cap.

        Args:
            checkpoint: One that is being resumed, and whose slices therefore hold.
            **options: The new plan's defaults, over those of this one.

        Returns:
            A plan with the slices that are needed. `MemoryLimitError` is raised if none fit.

        >>> import gpurw
        >>> gpurw.plan("qreg q[2]; U(1, 2, 3) q[0];").fitted(memory="1GB", precision="single").slices
        1
        """
        settings = self._options.updated(options)
        made = self._refitted(with_checkpoint(settings, checkpoint))
        made._options = settings
        return made

    def _refitted(self, options: Options) -> Self:
        made = copy.copy(self)
        made._parts = _fitted_parts(self._parts, options)
        return made

    def to_dict(self) -> dict[str, Any]:
        """Collect the figures, as `gpurw plan --json` prints them.

        Returns:
            Each figure's name and value.

        >>> import gpurw
        >>> gpurw.plan("qreg q[2];").to_dict()["qubits"]
        2
        """
        return {name: getattr(self, name) for name in (*self._SIZES, *_FIGURES.split())}

    def _table(self) -> dict[str, str]:
        return {
            **{name: f"{getattr(self, name):,}" for name in self._SIZES},
            **({self._PARAMETERS_ARE: f"{len(self.parameters):,}"} if self.parameters else {}),
            "vertices": f"{self.vertices:,}",
            "width": str(self.width),
            "multiplications": f"2^{self.log2_multiplications:.1f}",
            "paper's flops": f"2^{self.log2_paper_flops:.1f}",
            "peak memory": format_bytes(self.peak_bytes),
            "slices": f"{self.slices:,}" + (f" (overhead {self.slicing_overhead:.2g}x)" if self.slices > 1 else ""),
            "predicted time": f"{self.predicted_seconds:.2g} s",
        }

    def __repr__(self) -> str:
        return "\n".join(f"{name:16} {value}" for name, value in self._table().items())

    def _repr_html_(self) -> str:
        rows = (f"<tr><th>{html.escape(name)}</th><td>{value}</td></tr>" for name, value in self._table().items())
        return f"<table><caption>{type(self).__name__}</caption>{''.join(rows)}</table>"

    def plot(self, path: FilePath | None = None) -> Any:
        """Draw rank and cost over the tree. A plan with several trees draws its costliest.

        Args:
            path: Where to save the picture too, as .png, .svg, .pdf or .jpg.

        Returns:
            A Matplotlib figure.

        >>> import gpurw
        >>> gpurw.plan("qreg q[2];").plot().axes[0].get_ylabel()
        'rank of the cut'
        """
        return self._figure(path)

    def _figure(self, path: FilePath | None) -> Any:
        if not self._parts:
            raise InputError("this plan contracts nothing, so it has no tree to draw")
        part = max(self._parts, key=self._seconds)
        return plot_contraction(part.contraction, self._settled(part), path)

    def save(self, path: FilePath) -> None:
        """Write the plan so that this and every later release can load it.

        Args:
            path: The file, which appears whole or not at all.

        >>> import gpurw
        >>> gpurw.plan("qreg q[2];").save("two.plan")
        """
        save_plan(path, self._described(), self._options)

    @classmethod
    def load(cls, path: FilePath | BinaryIO, **options: Unpack[PlanOptions]) -> Self:
        """Read a saved plan of this kind.

        Args:
            path: The file's path, or the file, open for reading bytes.
            **options: The plan's defaults. It keeps its precision and memory cap unless these give others.

        Returns:
            The plan, with the trees and the slices that it had.

        >>> import gpurw
        >>> gpurw.plan("qreg q[2];").save("two.plan")
        >>> gpurw.Plan.load("two.plan", threads=1).qubits
        2
        """
        saved = read_plan(path)
        if saved.kind != cls._KIND:
            raise StorageError(f"{saved.name} is a plan of {saved.kind}, not of {cls._KIND}; gpurw.load_plan opens any")
        return cls._restored(saved, saved.options.updated(options))


def _fitted_parts(parts: list[Part], options: Options) -> list[Part]:
    fits = [engine_for(part.contraction, int(part.contraction.problem.evaluations), options) for part in parts]
    return [Part(fit.contraction, p.count_of_runs, fit.options.backend) for fit, p in zip(fits, parts, strict=True)]
