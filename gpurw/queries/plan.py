"""`Plan`, and the two ways to ask for amplitudes."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from gpurw.decomposition.cost import allocation_seconds
from gpurw.diagram.diagram import with_outputs
from gpurw.errors import InputError
from gpurw.inputs.bitstrings import OPEN, bit_array, split_open
from gpurw.inputs.load import load
from gpurw.inputs.parameters import bound, is_traced, parameter_array
from gpurw.planning.options import Options, PlanOptions, RunOptions, format_bytes, require_count
from gpurw.planning.plot import plot_contraction
from gpurw.running import results
from gpurw.running.cluster import site_of
from gpurw.running.network import Network
from gpurw.running.scaled import Scaled
from gpurw.storage.plan_file import SavedPlan, parse_plan, read_plan_file, save_plan

FilePath = str | os.PathLike[str]
EXPECTED_EVALUATIONS = 64


class Plan:
    """A circuit, reduced and decomposed once, to be evaluated for many bitstrings and parameter values.

    Make one with `gpurw.plan` or `Plan.load`. Bitstrings are a string, a sequence of strings, or an array of 0 and 1
    of shape (..., qubits). Parameters have shape (..., parameters), or are a mapping. Results have the two leading
    shapes broadcast together. Any `*` in the bitstrings add one last axis, the leftmost `*` most significant.

    >>> import gpurw
    >>> bell = gpurw.plan('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; h q[0]; cx q[0], q[1];')
    >>> bell.probabilities(["00", "01", "11"]).round(12).tolist()
    [0.5, 0.0, 0.5]
    >>> bell.probabilities("1*").round(12).tolist()
    [0.0, 0.5]
    """

    def __init__(self, network: Network, qubits: int, options: Options, *, has_bits: bool = False) -> None:
        """Internal. A plan that `has_bits` built in serves that one bitstring, and is never handed to a user."""
        self._network, self._qubits, self._options, self._has_bits = network, qubits, options, has_bits
        self._opened: dict[tuple[int, ...], Network] = {(): network}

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
        """For one amplitude: on this machine's CPU, whose speed is measured once, or with backend "cupy" on an H100."""
        contraction, options = self._network.contraction, self._settled()
        seconds = contraction.seconds(options) + allocation_seconds(contraction.cuts, options.costs())
        if options.client is not None:
            return seconds
        return options.backend.measured_seconds(seconds, self.width, options.setup())

    @property
    def slicing_overhead(self) -> float:
        """Predicted time over that of the plan with no memory cap."""
        contraction, options = self._network.contraction, self._settled()
        return contraction.seconds(options) / contraction.unsliced.seconds(options)

    def _settled(self) -> Options:
        contraction = self._network.contraction
        seconds = contraction.seconds(self._options) * contraction.evaluations
        return site_of(self._options).with_backend(self._options, seconds)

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

    def amplitudes(
        self, bitstrings: Any, *, parameters: Any = None, bit_order: str = "gpurw",
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Any:  # fmt: skip
        """<bits|circuit|initial state>. With backend "jax", a JAX array and a pure function of bits and parameters."""
        return self._query(results.amplitudes, bitstrings, parameters, bit_order, checkpoint, options)

    def probabilities(
        self, bitstrings: Any, *, parameters: Any = None, bit_order: str = "gpurw",
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Any:  # fmt: skip
        """The squared magnitudes of `amplitudes`."""
        return self._query(results.probabilities, bitstrings, parameters, bit_order, checkpoint, options)

    def log_amplitudes(
        self, bitstrings: Any, *, parameters: Any = None, bit_order: str = "gpurw",
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Any:  # fmt: skip
        """The complex natural logarithms of `amplitudes`, right also where those underflow."""
        return self._query(results.log_amplitudes, bitstrings, parameters, bit_order, checkpoint, options)

    def log_probabilities(
        self, bitstrings: Any, *, parameters: Any = None, bit_order: str = "gpurw",
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Any:  # fmt: skip
        """The natural logarithms of `probabilities`, right also where those underflow."""
        return self._query(results.log_probabilities, bitstrings, parameters, bit_order, checkpoint, options)

    def _query(
        self, finish: Callable[[Any, Scaled], Any], bitstrings: Any, parameters: Any, bit_order: str,
        checkpoint: FilePath | None, given: RunOptions,
    ) -> Any:  # fmt: skip
        options = replace(self._options.updated(given, RunOptions), checkpoint=checkpoint)
        xp = options.array_module()
        if xp is np and (is_traced(bitstrings) or is_traced(parameters)):
            raise InputError("JAX is tracing the bits or the parameters; pass backend='jax'")
        network, bits = self._network_for(bit_array(bitstrings, self.qubits, bit_order, xp), bit_order, options)
        values = network.values(bits, parameter_array(xp, self.parameters, parameters), options, finish)
        return values if network.contraction.diagram.open else values[..., 0]

    def _network_for(self, bits: Any, bit_order: str, options: Options) -> tuple[Network, Any]:
        """The network with the outputs open that `bits` leaves open, and the bits of the others."""
        if self._has_bits:
            return self._network, bits[..., :0]
        opened, bits = split_open(bits, bit_order)
        if opened not in self._opened:
            diagram = with_outputs(self._network.contraction.unsliced.diagram, {}, opened)
            evaluations = math.prod(bits.shape[:-1])
            self._opened[opened] = self._network.derived(diagram, options, max(1, evaluations))
        return self._opened[opened], bits

    def _stream(self, bits: Any, parameters: Any, bit_order: str, options: Options) -> Iterator[Scaled]:
        network, bits = self._network_for(bits, bit_order, options)
        return network.stream(bits, parameter_array(np, self.parameters, parameters), options)

    def _as_run(self, bits: Any, bit_order: str, options: Options) -> "Plan":
        """The plan that evaluates bitstrings like `bits`, with their open outputs and its slices."""
        network = self._network_for(bits, bit_order, options)[0]
        contraction, settled, _ = network.settle(options, int(network.contraction.evaluations))
        return Plan(Network(contraction, network.couplings, network.parameters), self.qubits, settled)

    def save(self, path: FilePath) -> None:
        """Write the plan so that this and every later release can load it. The file appears whole or not at all."""
        network = self._network
        save_plan(path, SavedPlan(network.contraction, network.couplings, self.parameters, self.qubits, self._options))

    @staticmethod
    def load(path: FilePath, **options: Unpack[RunOptions]) -> "Plan":
        """Read a saved plan. It keeps its precision and memory cap unless `options` give others."""
        saved = parse_plan(read_plan_file(path), os.fspath(path))
        return restored(saved, saved.options.updated(options, RunOptions))

    def plot(self, path: FilePath | None = None) -> Any:
        """A Matplotlib figure of rank and cost over the tree, also saved to `path` if there is one."""
        return plot_contraction(self._network.contraction, self._settled(), path)


def restored(saved: SavedPlan, options: Options) -> Plan:
    return Plan(Network(saved.contraction, saved.couplings, saved.parameters), saved.qubits, options)


def plan_source(source: Any, options: Options, evaluations: float, bits: Any = None, bit_order: str = "gpurw") -> Plan:
    """Plan for any bitstring, or for the one row `bits`, whose fixed bits let the diagram reduce further."""
    if bits is None:
        return Plan(Network.of(source, options, evaluations=evaluations), source.qubits, options)
    fixed = {qubit: bit for qubit, bit in enumerate(bits.tolist()) if bit != OPEN}
    network = Network.of(source, options, fixed, split_open(bits, bit_order)[0], evaluations)
    return Plan(network, source.qubits, options, has_bits=True)


def plan(
    circuit: Any, *, initial_state: Any = None, evaluations: int = EXPECTED_EVALUATIONS, **options: Unpack[PlanOptions]
) -> Plan:
    """Reduce and decompose a circuit for any output bits and parameter values. Nothing is contracted.

    `circuit` is a path, the text of a file, or a Qiskit, PyZX or Cirq object. `evaluations` is how many amplitudes
    you expect to ask for: the search lasts about as long as it can save on them.
    """
    settings = Options().updated(options)
    made = plan_source(load(circuit, initial_state), settings, require_count("evaluations", evaluations, 1))
    made._network.fit(settings)
    return made


def amplitude(
    circuit: Any, bits: Any = None, *, parameters: Any = None, initial_state: Any = None, bit_order: str = "gpurw",
    checkpoint: FilePath | None = None, **options: Unpack[PlanOptions],
) -> complex:  # fmt: skip
    """<bits|circuit|initial state>, with qubit 0 leftmost. Both are all zeros unless given.

    >>> import gpurw
    >>> gpurw.amplitude('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; y q[0];', "10")
    1j
    """
    settings = replace(Options().updated(options), checkpoint=checkpoint)
    source = bound(load(circuit, initial_state), parameters)
    row = bit_array("0" * source.qubits if bits is None else bits, source.qubits, bit_order)
    if row.ndim != 1 or OPEN in row:
        raise InputError("amplitude() gives one number; for batches and '*' use gpurw.plan(circuit).amplitudes(...)")
    (scaled,) = plan_source(source, settings, 1, row)._stream(row, None, bit_order, settings)
    return complex(results.amplitudes(np, scaled)[0, 0] + 0.0)
