"""Expectations and distributions of a circuit that is not unitary, by sweeps over its density matrix."""

import logging
import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from gpurw import _machine
from gpurw._progress import Progress
from gpurw.backends.cpu.density import BYTES_AN_ENTRY, density_seconds, run_density
from gpurw.backends.cpu.runner import single_threaded_blas
from gpurw.diagram.circuit import RZ, Circuit
from gpurw.diagram.transfers import LETTERS
from gpurw.inputs.arguments.observables import PauliString
from gpurw.planning import plain_sweep
from gpurw.planning.options import Options
from gpurw.program.density import MOST_WIRES_OF_A_BLOCK, Blocks, DensitySweep, density_sweep, fused_blocks

_log = logging.getLogger(__name__)
_OUTCOMES = np.array([[0.5, 0, 0.5, 0], [0.5, 0, -0.5, 0]])
_MOST_GATES, _SECONDS_A_GATE = 300_000, 5e-6
"""Fusing the gates takes this long, and is lost where the sweep then proves too wide."""
_SECONDS_TO_PLAN, _SECONDS_TO_PLAN_A_BLOCK = 3e-3, 1.5e-3
"""The least that a doubled diagram takes for what a sweep holds. Measured under devices' noise models."""
_SURELY_FREE = 1 << 24


class DensitySweeps:
    """Make them with `of_strings` or `of_outcomes`, which give None where they cannot run or a plan is asked for."""

    def __init__(self, circuit: Circuit, options: Options, count: int) -> None:
        self._circuit, self._options, self._blocks = circuit, options, fused_blocks(circuit)
        self._sweeps: list[DensitySweep] = []
        self._picks: Any = slice(None)  # from the sweeps' results, one after another
        self._count, self.planning_seconds = count, 0.0
        """How many values a row has, and the least that plans would take for the same."""

    @staticmethod
    def _of(circuit: Circuit, options: Options, count: int) -> "DensitySweeps | None":
        if (
            not circuit.not_unitary
            or len(circuit.gates) + circuit.wires > _MOST_GATES
            or plain_sweep.ask_for_a_plan(options)
        ):
            return None
        is_narrow = all(len(wires) <= MOST_WIRES_OF_A_BLOCK or kind == RZ for kind, wires, _ in circuit.gates)
        return DensitySweeps(circuit, options, count) if is_narrow and plain_sweep.MOST_WIRES else None

    def _sweep(self, ends: dict[int, Any]) -> DensitySweep | None:
        most = min(1 << plain_sweep.MOST_WIRES, (self._options.memory or 1 << 62) // BYTES_AN_ENTRY)
        sweep = density_sweep(self._blocks, ends, most)
        needed = BYTES_AN_ENTRY * sweep.most_entries if sweep else 0
        return sweep if needed <= _SURELY_FREE or 2 * needed <= _machine.free_memory() else None

    @staticmethod
    def of_outcomes(circuit: Circuit, wires: Sequence[int], options: Options) -> "DensitySweeps | None":
        """For the distribution of some wires, with the first as the lowest bit."""
        made = DensitySweeps._of(circuit, options, 1 << len(wires)) if len(wires) <= plain_sweep.MOST_WIRES else None
        if not made or not (sweep := made._sweep(dict.fromkeys(reversed(wires), _OUTCOMES))):
            return None
        made._sweeps, made.planning_seconds = [sweep], _planning_seconds(sweep)
        return made

    @staticmethod
    def of_strings(circuit: Circuit, strings: Sequence[PauliString], options: Options) -> "DensitySweeps | None":
        """One sweep keeps every letter that some string has on a qubit. Or each has its own, if that is quicker."""
        if not strings or not (made := DensitySweeps._of(circuit, options, len(strings))):
            return None
        letters = _letters_by_qubit(strings)
        whole = made._sweep({qubit: _selecting(own) for qubit, own in letters.items()}) if strings[1:] else None
        bound, spent = density_seconds(whole) if whole else math.inf, 0.0
        for string in strings:
            sweep = made._sweep({qubit: _selecting(letter) for qubit, letter in string})
            if not sweep or (spent := spent + 2 * density_seconds(sweep)) > bound:  # Finding one takes as long again.
                break
            made._sweeps.append(sweep)
            made.planning_seconds += _planning_seconds(sweep)
        else:
            return made
        if not whole:
            return None
        each = (made.planning_seconds + _planning_seconds(sweep or whole)) / (len(made._sweeps) + 1)
        made._sweeps, made.planning_seconds = [whole], each * len(strings)
        places = [[own.index(dict(string).get(qubit, "I")) for string in strings] for qubit, own in letters.items()]
        made._picks = np.ravel_multi_index(places, list(map(len, letters.values())))
        return made

    @property
    def seconds(self) -> float:
        """For one set of parameter values."""
        return _SECONDS_A_GATE * len(self._circuit.gates) + sum(map(density_seconds, self._sweeps))

    @property
    def peak_bytes(self) -> int:
        return BYTES_AN_ENTRY * max(sweep.most_entries for sweep in self._sweeps)

    def __call__(self, parameters: Any, options: Options) -> Any:
        """Parameters (..., parameters) to values (..., strings or outcomes)."""
        _log.info("%d sweeps over the density matrix, in a predicted %.2g s", len(self._sweeps), self.seconds)
        batch, found = parameters.shape[:-1], []
        rows = parameters.reshape(math.prod(batch), parameters.shape[-1]).tolist()
        threads = single_threaded_blas() if options.threads == 1 else nullcontext()
        with threads, Progress("contracting", options.progress) as progress:
            for row in rows:
                blocks: Blocks = fused_blocks(self._circuit.bound(row)) if row else self._blocks
                results = []
                for sweep in self._sweeps:
                    results.append(run_density(blocks, sweep).ravel())
                    progress.advance(1 / len(rows) / len(self._sweeps))
                found.append(np.concatenate(results)[self._picks])
        return np.array(found).reshape(*batch, self._count)


def _planning_seconds(sweep: DensitySweep) -> float:
    return _SECONDS_TO_PLAN + _SECONDS_TO_PLAN_A_BLOCK * len(sweep.blocks)


def _letters_by_qubit(strings: Sequence[PauliString]) -> dict[int, str]:
    found: dict[int, list[str]] = {}
    for string in strings:
        for qubit, letter in string:
            found.setdefault(qubit, []).append(letter)
    return {qubit: "".join(sorted(set(own))) + "I" * (len(own) < len(strings)) for qubit, own in found.items()}


def _selecting(letters: str) -> Any:
    return np.eye(4)[[LETTERS.index(letter) for letter in letters]]
