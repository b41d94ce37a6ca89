"""The lowering on Python's integers, as the reference for the compiled one."""

from collections.abc import Sequence

from gpurw.decomposition.cost import AS_THEY_ARE, PRODUCT, REFRAME_LARGER, Costs, merges
from gpurw.decomposition.cuts import Cuts
from gpurw.gf2.forms import Form
from gpurw.gf2.linear import Span, combine, invert, low_mask, split_kernel, unit_vectors
from gpurw.program.lower import _LEAST_PRODUCT_BITS, _as_direct_merge, _least_memory_order
from gpurw.program.steps import DirectMerge, FrameChange, Gather, Product, Program, Step, is_small
from tests.program.plain_frames import Frame, Junction, Terms, commuting_half, diagonalise, leaf_frame, reader_frame


def lower(cuts: Cuts, costs: Costs, varying_leaves: Sequence[bool], ways: Sequence[int] | None = None) -> Program:
    """Lower each node the way that `costs` favours, or as `ways` says."""
    leaves, tree, ranks = len(cuts.tree) + 1, cuts.tree.tolist(), cuts.ranks.tolist()
    ways = merges(cuts, costs)[1].tolist() if ways is None else ways
    lowering = _Lowering(list(varying_leaves))
    plain = cuts.plain.tolist() or [1] * leaves
    held = {leaf: (leaf, leaf_frame(ranks[leaf], transformed=not plain[leaf])) for leaf in range(leaves)}

    def up(node: int) -> list[int]:
        return cuts.up[node, : ranks[node]].tolist()

    for node in _least_memory_order(tree, ranks):
        first, second = sorted(tree[node - leaves], key=lambda child: -ranks[child])
        links = cuts.across[first, : ranks[first]].tolist(), up(first), up(second)
        way = ways[node - leaves] if ranks[second] else AS_THEY_ARE
        held[node] = lowering.merge(held.pop(first), held.pop(second), links, way)
    root = 2 * leaves - 2
    lowering.read_out(*held[root], up(root))
    return lowering.program(leaves)


class _Lowering:
    """The steps made so far, and the scalar that they leave out."""

    def __init__(self, varying_leaves: list[bool]) -> None:
        self.bits = [1] * len(varying_leaves)
        self.varies = varying_leaves
        self.steps: list[Step] = []
        self.half_powers = self.eighths = 0

    def merge(
        self, first: tuple[int, Frame], second: tuple[int, Frame], links: tuple[list[int], ...], way: int
    ) -> tuple[int, Frame]:
        """Merge two tables, the larger first, and return the new table with its frame."""
        tables, frames = [first[0], second[0]], [first[1], second[1]]
        junction = Junction(frames[0], frames[1], *links)
        changes = []
        if way != AS_THEY_ARE:
            chosen = commuting_half(junction.shared_stabilisers(), keep_second=way == REFRAME_LARGER)
            for side in (0, 1):
                gather, hadamards, frames[side] = diagonalise(frames[side], [pair[side] for pair in chosen])
                self.half_powers -= 2 * hadamards
                changes.append((gather, hadamards))
            junction = Junction(frames[0], frames[1], *links)
        terms = self._terms(junction)
        if way == PRODUCT:
            return self._product(tables, changes, junction, terms)
        for side, (gather, hadamards) in enumerate(changes):
            if hadamards:
                bits = frames[side].bits
                unchanged = Gather(tuple(unit_vectors(0, bits)), 0, Form.zero(bits))
                tables[side] = self._change_frame(tables[side], gather, hadamards, unchanged)
        return self._direct(tables, junction, terms)

    def _terms(self, junction: Junction) -> Terms:
        terms = junction.terms()
        self.half_powers += terms.half_powers
        self.eighths += terms.eighths
        return terms

    def _direct(self, tables: list[int], junction: Junction, terms: Terms) -> tuple[int, Frame]:
        basis, bits = terms.outputs + terms.summed, len(terms.outputs)
        form = Form.zero(bits)
        if terms.summed:
            form = junction.form.pull_back(basis, terms.origin).terms_with(low_mask(len(terms.summed)) << bits)
        target = self._new_table(bits, tables)
        self.steps.append(
            DirectMerge(
                tables[0], tables[1], target, len(terms.summed),
                tuple(map(junction.first_index, basis)), junction.first_index(terms.origin),
                tuple(map(junction.second_index, basis)), junction.second_index(terms.origin), form,
            )
        )  # fmt: skip
        return target, junction.result_frame(terms.outputs, terms)

    def _product(
        self, tables: list[int], changes: list[tuple[Gather, int]], junction: Junction, terms: Terms
    ) -> tuple[int, Frame]:
        """Lay both tables out as matrices. The larger is the right factor, so that its low bits can stay low."""
        summed, everything = terms.summed, terms.outputs + terms.summed
        columns = split_kernel(everything, map(junction.second_index, everything))[1]
        rows = split_kernel(everything, map(junction.first_index, everything))[1]
        columns = junction.by_first_index(columns)
        groups = Span(columns + summed + rows).extend(terms.outputs)

        # Every term of the phase joins at most two indices, and every two indices meet in one of the three tables.
        right_basis, left_basis = columns + summed + groups, summed + rows + groups
        right_form = junction.form.pull_back(right_basis, terms.origin).terms_with(
            low_mask(len(summed)) << len(columns)
        )
        left_form = junction.form.pull_back(left_basis).terms_with(low_mask(len(summed)))
        left_form = left_form.terms_with(low_mask(len(rows)) << len(summed))
        sides = (junction.first_index, right_basis, right_form), (junction.second_index, left_basis, left_form)
        right, left = (
            self._change_frame(table, *change, Gather(tuple(map(index, basis)), index(terms.origin), form))
            for table, change, (index, basis, form) in zip(tables, changes, sides, strict=True)
        )
        outputs = columns + rows + groups
        target = self._new_table(len(outputs), [left, right])
        product = Product(left, right, target, len(groups), len(rows), len(summed), len(columns))
        for_blas = summed and len(columns) + len(summed) + len(rows) >= _LEAST_PRODUCT_BITS
        self.steps.append(product if for_blas else _as_direct_merge(product))
        return target, junction.result_frame(outputs, terms)

    def read_out(self, table: int, frame: Frame, ports: list[int]) -> None:
        """Bring the root's table into the frame in which its index is the assignment to the open vertices."""
        if not ports:
            self.eighths += 2 * frame.form.value(1)
            return
        # Merge it in thought with a table of the wanted kind: the terms then pair their entries one to one.
        bits = len(ports)
        reader, links = reader_frame(bits), (ports, [0] * bits, [0] * bits)
        chosen = commuting_half(Junction(frame, reader, *links).shared_stabilisers(), keep_second=True)
        gather, hadamards, frame = diagonalise(frame, [pair[0] for pair in chosen])
        junction = Junction(frame, reader, *links)
        terms = self._terms(junction)
        to_terms = invert([junction.second_index(vector) for vector in terms.summed])
        basis = [combine(terms.summed, selection) for selection in to_terms]
        origin = terms.origin ^ combine(basis, junction.second_index(terms.origin))
        self.half_powers -= 2 * (hadamards + bits)
        self.eighths += 2 * junction.form.value(origin)
        columns = tuple(map(junction.first_index, basis))
        after = Gather(columns, junction.first_index(origin), junction.form.pull_back(basis, origin))
        self._change_frame(table, gather, hadamards, after)

    def _change_frame(self, table: int, before: Gather, hadamards: int, after: Gather) -> int:
        target = self._new_table(self.bits[table], [table])
        self.steps.append(FrameChange(table, target, before, hadamards, after))
        return target

    def _new_table(self, bits: int, sources: list[int]) -> int:
        self.bits.append(bits)
        self.varies.append(any(self.varies[source] for source in sources))
        return len(self.bits) - 1

    def program(self, leaves: int) -> Program:
        """Constant steps first, and in each part first the subtrees of small merges, which then run in one call."""
        early = [True] * leaves
        for step in self.steps:
            early.append(is_small(step) and all(early[source] for source in step.sources))
        steps = sorted(self.steps, key=lambda step: (self.varies[step.target], not early[step.target]))
        constant = sum(not self.varies[step.target] for step in steps)
        return Program(
            leaves, tuple(self.bits), tuple(self.varies), tuple(steps), constant, self.half_powers, self.eighths % 8
        )
