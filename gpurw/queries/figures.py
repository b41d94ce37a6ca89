"""What every kind of plan can say of its cost."""

import math
import os
from typing import Any

from gpurw.decomposition.cost import allocation_seconds
from gpurw.planning.options import Options, format_bytes
from gpurw.planning.plot import plot_contraction
from gpurw.running.network import Network

FilePath = str | os.PathLike[str]


class Figures:
    def __init__(self, network: Network, qubits: int, options: Options) -> None:
        self._network, self._qubits, self._options = network, qubits, options

    @property
    def qubits(self) -> int:
        return self._qubits

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order that an array of values follows."""
        return self._network.parameters

    @property
    def vertices(self) -> int:
        """The vertices left after the reduction."""
        return self._network.contraction.unsliced.diagram.leaves

    @property
    def width(self) -> int:
        """The largest rank in the tree, after slicing: the largest table has 2^width entries."""
        return self._network.contraction.cuts.width

    @property
    def slices(self) -> int:
        """How many times the tree is contracted for each amplitude. It is 1 unless the memory cap forces more."""
        return self._network.contraction.slices

    @property
    def log2_multiplications(self) -> float:
        """For one amplitude, all slices counted, and every merge as a matrix product."""
        return self._network.contraction.cuts.log2_multiplications() + math.log2(self.slices)

    @property
    def log2_paper_flops(self) -> float:
        """The same by the count of Kuyanov and Kissinger."""
        return self._network.contraction.cuts.log2_paper_flops() + math.log2(self.slices)

    @property
    def peak_bytes(self) -> int:
        """The memory that one amplitude needs."""
        return self._network.contraction.peak_bytes(self._settled())

    @property
    def predicted_seconds(self) -> float:
        """For one amplitude: on this machine's CPU, whose speed is measured once, or by a GPU's attributes."""
        seconds, options = self._nominal_seconds(), self._settled()
        if options.client is not None:
            return seconds
        return options.backend.measured_seconds(seconds, self.width, options.setup())

    def _nominal_seconds(self) -> float:
        contraction, options = self._network.contraction, self._settled()
        return contraction.seconds(options) + allocation_seconds(contraction.cuts, options.costs())

    @property
    def slicing_overhead(self) -> float:
        """Predicted time over that of the plan with no memory cap."""
        contraction, options = self._network.contraction, self._settled()
        return contraction.seconds(options) / contraction.unsliced.seconds(options)

    def _settled(self) -> Options:
        return self._network.with_backend(self._options, self._network.contraction.evaluations)

    def to_dict(self) -> dict[str, Any]:
        """The figures above, as `gpurw plan --json` prints them."""
        names = "qubits vertices width log2_multiplications log2_paper_flops peak_bytes slices slicing_overhead"
        return {name: getattr(self, name) for name in [*names.split(), "predicted_seconds"]}

    def __repr__(self) -> str:
        rows = {
            "qubits": f"{self.qubits:,}",
            "parameters": f"{len(self.parameters):,}" if self.parameters else "",
            "vertices": f"{self.vertices:,}",
            "width": str(self.width),
            "multiplications": f"2^{self.log2_multiplications:.1f}",
            "paper's flops": f"2^{self.log2_paper_flops:.1f}",
            "peak memory": format_bytes(self.peak_bytes),
            "slices": f"{self.slices:,}" + (f" (overhead {self.slicing_overhead:.2g}x)" if self.slices > 1 else ""),
            "predicted time": f"{self.predicted_seconds:.2g} s",
        }
        return "\n".join(f"{name:16} {value}" for name, value in rows.items() if value)

    def plot(self, path: FilePath | None = None) -> Any:
        """A Matplotlib figure of rank and cost over the tree, also saved to `path` if there is one."""
        return plot_contraction(self._network.contraction, self._settled(), path)

    def _fitted(self, network: Network, options: Options) -> "Figures":
        """Of a network as it runs under these options, with its slices."""
        contraction, settled, _ = network.settle(options, int(network.contraction.evaluations))
        return Figures(Network(contraction, network.couplings, network.parameters), self.qubits, settled)
