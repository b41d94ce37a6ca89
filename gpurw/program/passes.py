"""Split a frame change into passes over memory, each of which works on tiles that fit in a cache."""

from collections.abc import Sequence
from typing import NamedTuple

from gpurw.gf2.forms import Form
from gpurw.gf2.linear import Span, ascending_basis, combine, invert, low_mask, unit_vectors
from gpurw.program.steps import FrameChange


class Access(NamedTuple):
    """How a pass reads or writes. A position p counts through a tile in its low bits, and over tiles in the rest.

    Entry `offset` xor the `addresses` that p selects goes with the tile's slot that p selects from `slots`, and is
    multiplied by i^(turns + form(p)). The lowest bits of p move the lowest bits of the address.
    """

    addresses: tuple[int, ...]
    slots: tuple[int, ...]
    offset: int
    form: Form
    turns: int


class Pass(NamedTuple):
    """Load each tile, transform the top `hadamards` bits of its slots, and store it."""

    load: Access
    hadamards: int
    store: Access


class _View(NamedTuple):
    """A table's addresses and phases as functions of z, the index between the two gathers of a frame change."""

    columns: list[int]
    order: list[int]  # the direction in z that moves each bit of the address
    offset: int
    form: Form
    turns: int = 0


class Ends(NamedTuple):
    """What the two ends of a frame change are joined to."""

    loads_runs: bool = True  # or else the first pass reads the source in the order of its slots
    last_holds: Sequence[int] = ()  # further directions in z that the last pass's tiles must hold
    in_place: bool = False  # whether all but the last pass store each entry where the source had it


def split_into_passes(
    step: FrameChange,
    tile_bits: int,
    least_run_bits: int,
    most_run_bits: int,
    ends: Ends = Ends(),  # noqa: B008
) -> list[Pass]:
    """As few passes as runs of 2^least_run_bits entries allow, with runs as long as that number of passes allows.

    Unless `ends` says otherwise, the first goes from the source to the target, in its final order, and the others work
    on the target in place. There are none if a tile has no room for what `ends` asks.
    """
    bits = len(step.before.columns)
    to_target = invert(step.after.columns)
    target_offset = combine(to_target, step.after.offset)
    final_form = step.after.form.pull_back(to_target, target_offset)
    final = _View(to_target, list(step.after.columns), target_offset, final_form, step.after.form.value(target_offset))
    source_order = invert(step.before.columns) if ends.loads_runs else final.order
    source = _View(list(step.before.columns), source_order, step.before.offset, step.before.form)
    between = (source if ends.in_place else final)._replace(form=Form.zero(bits), turns=0)

    run_choices = range(most_run_bits, least_run_bits - 1, -1) if bits > tile_bits else [0]
    choices = (_tiles((source, between, final), ends, step.hadamards, tile_bits, run) for run in run_choices)
    tiles = min(filter(None, choices), key=len, default=[])
    passes = []
    for i, (tile, transformed) in enumerate(tiles):
        load, store = between if i else source, between if i + 1 < len(tiles) else final
        for vector in (vector for pair in zip(load.order, store.order, strict=True) for vector in pair):
            if len(tile) < tile_bits:  # Room to spare makes the runs longer.
                tile.add(vector)
        # Only the transformed slots may move the transformed bits, so that each butterfly is a plain one.
        others, basis = ~sum(transformed), Span(transformed)
        slots = basis.extend(vector & others for vector in store.order if vector in tile)
        slots += basis.extend(vector & others for vector, _ in tile.rows.values())
        outer = basis.extend(vector & others for vector in load.order)
        # Slots that differ only in high bits share a set of a cache, so what a run moves first comes lowest.
        slots += sorted(transformed, key=lambda unit: [not vector & unit for vector in load.order[:most_run_bits]])
        loading = _access(load, slots, outer, most_run_bits if i or ends.loads_runs else 0)
        passes.append(Pass(loading, len(transformed), _access(store, slots, outer, most_run_bits)))
    return passes


def _tiles(
    views: tuple[_View, _View, _View], ends: Ends, hadamards: int, tile_bits: int, run_bits: int
) -> list[tuple[Span, list[int]]]:
    """For each pass, the directions that its tiles must hold, and those among them that it transforms."""
    source_run, between_run, final_run = (view.order[:run_bits] for view in views)
    remaining = unit_vectors(len(views[0].order) - hadamards, len(views[0].order))
    tiles: list[tuple[Span, list[int]]] = []
    while True:
        loaded = between_run if tiles else source_run
        if len(last := Span([*final_run, *loaded, *remaining, *ends.last_holds])) <= tile_bits:
            return [*tiles, (last, remaining)]
        if tiles and not remaining:
            return []
        tile, transformed = Span(between_run + loaded), []
        for unit in remaining:
            if len(tile) < tile_bits or unit in tile:
                tile.add(unit)
                transformed.append(unit)
        remaining = [unit for unit in remaining if unit not in transformed]
        tiles.append((tile, transformed))


def _access(view: _View, slots: list[int], outer: list[int], most_run_bits: int) -> Access:
    """A position's lowest bits make a run in memory. The next ones finish the tile's lines that the run has begun."""
    keys = ascending_basis(combine(view.columns, vector) << len(slots) | 1 << i for i, vector in enumerate(slots))
    run = [key & low_mask(len(slots)) for i, key in enumerate(keys[:most_run_bits]) if key >> len(slots) == 1 << i]
    order = run + Span(run).extend(unit_vectors(0, len(slots)))
    for i in range(len(run), len(order)):  # Nothing else moves the run's bits of the address.
        order[i] ^= combine(run, combine(view.columns, combine(slots, order[i])) & low_mask(len(run)))
    basis = [combine(slots, selection) for selection in order] + outer
    addresses = tuple(combine(view.columns, vector) for vector in basis)
    form = view.form if view.form.is_zero else view.form.pull_back(basis)
    return Access(addresses, tuple(order), view.offset, form, view.turns)
