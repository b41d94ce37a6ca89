"""Many small contractions as one pure JAX function, whose compile time does not grow with their number."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpurw.backends.scaled import Scaled
from gpurw.decomposition.anneal import anneal
from gpurw.decomposition.cost import AS_THEY_ARE, Costs
from gpurw.decomposition.cuts import Cuts, cuts_of
from gpurw.decomposition.tree import Skeleton
from gpurw.diagram.angles import Angle, substitute
from gpurw.diagram.tape import Tape
from gpurw.planning.angle_table import AngleTable
from gpurw.planning.contraction import Contraction
from gpurw.planning.options import Options
from gpurw.program.leaves import Leaves
from gpurw.program.lower import lower
from gpurw.program.programs import scalar_of
from gpurw.program.steps import DirectMerge, Program
from gpurw.running import results

_MOST_WIDTH, _MOST_TERM_BITS = 14, 19
"""Up to here, direct merges alone cost little more than the best of the three ways."""
_DIRECT_ONLY = Costs(term=1.0, entry=1.0, frame=1e9, multiplication=1.0, step=1.0, launch=1e9, fresh=0.0)
_ANNEALING_SECONDS = 2e-4
"""For each leaf. A tree that was found for products may have needlessly many terms as direct merges."""
_NO_TAPE = Tape(0, np.zeros((0, 2), np.int64), np.zeros((0, 2, 2, 2), np.complex128))


def direct_program(contraction: Contraction) -> Program | None:
    """The contraction by direct merges alone, or None if it does not suit a forest."""
    diagram, cuts = contraction.diagram, contraction.cuts
    if (
        diagram.given
        or diagram.open
        or diagram.free_phase
        or (diagram.tape or _NO_TAPE).plain
        or cuts.width > _MOST_WIDTH
    ):
        return None
    if _most_term_bits(cuts) > _MOST_WIDTH - 1:
        tree = anneal(cuts, _DIRECT_ONLY, _ANNEALING_SECONDS * diagram.leaves, (6.0, 18.0), 0)
        cuts = cuts_of(Skeleton.of(diagram), tree)
    if _most_term_bits(cuts) > _MOST_TERM_BITS:
        return None
    return lower(cuts, _DIRECT_ONLY, [True] * (len(cuts.tree) + 1), [AS_THEY_ARE] * len(cuts.tree))


def _most_term_bits(cuts: Cuts) -> int:
    left, right, _ = cuts.node_ranks()
    return int((left + right).max())


class Forest:
    """Each member is a contraction, its `direct_program`, and the angles that stand for its parameters."""

    def __init__(self, members: Sequence[tuple[Contraction, Program, Sequence[Angle]]], parameters: int) -> None:
        contractions, programs = [each for each, _, _ in members], [program for _, program, _ in members]
        self._program, scalars = _joined(programs), list(map(scalar_of, programs))
        self._factors = np.array([s[0] * each.diagram.mantissa for s, each in zip(scalars, contractions, strict=True)])
        self._exponents = np.array(
            [s[1] + each.diagram.exponent for s, each in zip(scalars, contractions, strict=True)]
        )
        angles = [substitute(angle, dict(enumerate(own))) for each, _, own in members for angle in each.diagram.angles]
        self._angles, self._leaves = AngleTable(angles, parameters), _joined_leaves(contractions)
        self._fold_ends = np.cumsum([0, *(len((each.diagram.tape or _NO_TAPE).operands) for each in contractions)])
        self._compiled: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": {}}

    def __call__(self, parameters: Any, options: Options) -> Any:
        """Parameters (..., parameters) to the members' values (..., members)."""
        import jax

        xp, key, tracer = options.array_module(), (options.backend, options.precision), options.tracer
        assert tracer is not None

        def row(values: Any) -> Any:
            weights, _, shifts = self._leaves.unsigned(xp, self._angles(xp, values[None]))
            sums, divided = tracer.contract_forest(self._program, xp.asarray(weights[0], options.setup().dtype))
            folded = xp.diff(xp.concatenate([xp.zeros(1, shifts.dtype), xp.cumsum(shifts[0])])[self._fold_ends])
            scaled = Scaled((sums * self._factors.astype(sums.dtype))[:, None], divided + folded + self._exponents)
            return results.amplitudes(xp, scaled)[:, 0]

        def rows(batch: Any) -> Any:
            return row(batch[0])[None] if len(batch) == 1 else jax.lax.map(jax.checkpoint(row), batch)

        parameters = tracer.placed(parameters, options.device)
        flat = parameters.reshape(int(np.prod(parameters.shape[:-1])), parameters.shape[-1])
        return self._compiled.setdefault(key, jax.jit(rows))(flat).reshape(*parameters.shape[:-1], len(self._factors))


def _joined(programs: list[Program]) -> Program:
    leaves = sum(program.leaves for program in programs)
    bits, steps, first_leaf = [1] * leaves, [], 0
    for program in programs:
        numbers = [*range(first_leaf, first_leaf + program.leaves), *range(len(bits), len(bits) + len(program.steps))]
        for step in program.steps:
            assert isinstance(step, DirectMerge)
            steps.append(step._replace(left=numbers[step.left], right=numbers[step.right], target=numbers[step.target]))
        bits += program.bits[program.leaves :]
        first_leaf += program.leaves
    return Program(leaves, tuple(bits), (True,) * len(bits), tuple(steps), 0, 0, 0)


def _joined_leaves(contractions: list[Contraction]) -> Leaves:
    """Of one diagram that has all their vertices, each padded to two as its Program is, and none of their edges."""
    angles = tuple(angle for each in contractions for angle in each.diagram.angles)
    weights, indices, operands, tensors, first_angle, first_fold = [], [], [], [], 0, len(angles)
    for each in contractions:
        diagram, tape, padding = each.diagram, each.diagram.tape or _NO_TAPE, max(0, 2 - each.diagram.leaves)
        numbers = np.concatenate(
            [first_angle + np.arange(len(diagram.angles)), first_fold + np.arange(len(tape.operands)), [-1]]
        )
        weights += [diagram.weights, np.tile([[1, 0], [0, 0]], (padding, 1, 1))]
        indices += [numbers[diagram.angle_indices], np.full(padding, -1)]
        operands.append(numbers[tape.operands])
        tensors.append(tape.tensors)
        first_angle, first_fold = first_angle + len(diagram.angles), first_fold + len(tape.operands)
    labels = np.arange(sum(map(len, indices)))
    joined = replace(
        contractions[0].diagram, starts=np.zeros(len(labels) + 1, np.int64), neighbours=np.zeros(0, np.int32),
        weights=np.concatenate(weights), angle_indices=np.concatenate(indices), labels=labels, places=labels,
        angles=angles, tape=Tape(0, np.concatenate(operands), np.concatenate(tensors)),
    )  # fmt: skip
    return Leaves(joined)
