"""Whether one amplitude is quicker by a plain sweep over the state vector than by reducing, searching and lowering."""

import logging
from collections.abc import Sequence
from typing import Any

from gpurw import _machine
from gpurw._progress import Progress
from gpurw.backends.cpu.state_vector import Sweep
from gpurw.backends.registry import AUTO, CPU
from gpurw.diagram.circuit import RZ, Circuit
from gpurw.planning.options import Options
from gpurw.program.fusion import fused

_log = logging.getLogger(__name__)
MOST_WIRES = 30
_FEWEST_ROTATIONS = 16
"""A circuit with fewer reduces to almost nothing, and then keeps exact values such as 0.5."""
_SECONDS_A_ROTATION, _SECONDS_A_GATE = 1.5e-4, 1e-5
"""What planning takes before any search. On the scale of a sweep, for Toffoli, Clifford+T and volume circuits."""
_LEAST_SHARE_OF_TYPICAL = 2.0**-7
"""A sweep's rounding is absolute. An amplitude this far below 2^(-wires/2) is left to the reduction, which finds the
zeros of Clifford circuits exactly. One random amplitude in 16,000 is."""
_CERTAINLY_FREE_BYTES = 1 << 22


class PlainSweep:
    def __init__(self, circuit: Circuit, bits: Sequence[int], options: Options, rotations: int) -> None:
        self._sweep, self._options, self._wires = Sweep(fused(circuit), bits), options, circuit.wires
        self.seconds = self._sweep.seconds(options.thread_count)
        self.beats_any_plan = self.seconds < _SECONDS_A_ROTATION * rotations + _SECONDS_A_GATE * len(circuit.gates)

    @staticmethod
    def of(source: Any, bits: Sequence[int], options: Options) -> "PlainSweep | None":
        """None where it cannot run, or where the options ask for a plan."""
        if (
            not isinstance(source, Circuit)
            or source.not_unitary
            or source.wires > MOST_WIRES
            or ask_for_a_plan(options)
        ):
            return None
        rotations, size = sum(gate[0] == RZ for gate in source.gates), 16 << source.wires
        if rotations < _FEWEST_ROTATIONS or 3 * size > (options.memory or 3 * size):
            return None
        if size > _CERTAINLY_FREE_BYTES and 2 * size > _machine.free_memory():
            return None
        return PlainSweep(source, bits, options, rotations)

    def amplitude(self) -> complex | None:
        """None if rounding may have taken its digits."""
        _log.info("a plain sweep over %d qubits, in a predicted %.2g s", self._wires, self.seconds)
        with Progress("contracting", self._options.progress) as progress:
            value = self._sweep.amplitude(self._options.thread_count, progress.advance)
        return value if abs(value) > _LEAST_SHARE_OF_TYPICAL * 2 ** (-self._wires / 2) else None


def ask_for_a_plan(options: Options) -> bool:
    named = options.search_time, options.device, options.client, options.checkpoint
    return options.strategy != "auto" or options.backend not in (AUTO, CPU) or any(each is not None for each in named)
