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
    offset: int
    form: Form
    turns: int = 0


def split_into_passes(
    step: FrameChange,
    tile_bits: int,
    least_run_bits: int,
    most_run_bits: int,
    *,
    last_holds: Sequence[int] = (),
    loads_runs: bool = True,
) -> list[Pass]:
    """As few passes as runs of 2^least_run_bits entries allow, with runs as long as that number of passes allows.

    The first goes from the source to the target, in its final order. The others work on the target in place.
    The last one's tiles also hold the directions `last_holds`; if they have no room for those, there are no passes.
    Without `loads_runs`, the first one reads the source in the order of its slots.
    """
    bits = len(step.before.columns)
    to_target = invert(step.after.columns)
    target_offset = combine(to_target, step.after.offset)
    source = _View(list(step.before.columns), step.before.offset, step.before.form)
    between = _View(to_target, target_offset, Form.zero(bits))
    final_form = step.after.form.pull_back(to_target, target_offset)
    final = _View(to_target, target_offset, final_form, step.after.form.value(target_offset))

    load_order, store_order = invert(step.before.columns), list(step.after.columns)
    run_choices = range(most_run_bits, least_run_bits - 1, -1) if bits > tile_bits else [0]
    load_order = load_order if loads_runs else store_order
    choices = [_tiles(load_order, store_order, step.hadamards, tile_bits, run) for run in run_choices]
    for choice in choices:
        choice[-1][0].extend(last_holds)
    tiles = min(
        (choice for choice in choices if not last_holds or len(choice[-1][0]) <= tile_bits), key=len, default=[]
    )
    passes = []
    for i, (tile, transformed) in enumerate(tiles):
        order = store_order if i else load_order
        for vector in (vector for pair in zip(order, store_order, strict=True) for vector in pair):
            if len(tile) < tile_bits:  # Room to spare makes the runs longer.
                tile.add(vector)
        # Only the transformed slots may move the transformed bits, so that each butterfly is a plain one.
        others, basis = ~sum(transformed), Span(transformed)
        slots = basis.extend(vector & others for vector in store_order if vector in tile)
        slots += basis.extend(vector & others for vector, _ in tile.rows.values())
        outer = basis.extend(vector & others for vector in order)
        # Slots that differ only in high bits share a set of a cache, so what a run moves first comes lowest.
        slots += sorted(transformed, key=lambda unit: [not vector & unit for vector in order[:most_run_bits]])
        load = _access(between if i else source, slots, outer, most_run_bits if i or loads_runs else 0)
        store = _access(between if i + 1 < len(tiles) else final, slots, outer, most_run_bits)
        passes.append(Pass(load, len(transformed), store))
    return passes


def _tiles(
    load_order: list[int], store_order: list[int], hadamards: int, tile_bits: int, run_bits: int
) -> list[tuple[Span, list[int]]]:
    """For each pass, the directions that its tiles must hold, and those among them that it transforms.

    The two orders are the directions in z that move each bit of the source's address, and of the target's.
    """
    remaining = unit_vectors(len(load_order) - hadamards, len(load_order))
    tiles: list[tuple[Span, list[int]]] = []
    while remaining or not tiles:
        tile, transformed = Span(store_order[:run_bits] + ([] if tiles else load_order[:run_bits])), []
        for unit in remaining:
            if len(tile) < tile_bits or unit in tile:
                tile.add(unit)
                transformed.append(unit)
        remaining = [unit for unit in remaining if unit not in transformed]
        tiles.append((tile, transformed))
    return tiles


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
