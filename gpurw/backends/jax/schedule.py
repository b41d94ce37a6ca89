"""Which steps of a Program the JAX backend runs in scans, and which one by one.

A scan compiles in about the time of three steps, whatever its length, but pads each merge to the size of its largest.
"""

from gpurw.program.steps import DirectMerge, Program, Step

_CLASSES = (4, 7, 10, 13, 15)
"""The most term bits of a scan's merges."""
_SHORTEST_SCAN = 4
_SHORTEST_TAIL = 12


def schedule(program: Program) -> list[Step | list[DirectMerge]]:
    """Steps and scans, in an order in which they can run."""
    sizes = {step.target: _class_of(step) for step in program.steps}
    # The largest class on the way from each table to the result.
    ahead = dict(sizes)
    for step in sorted(program.steps, key=lambda step: -step.target):
        for source in step.sources:
            ahead[source] = max(sizes.get(source, 0), ahead[step.target])
    done, order = set(range(program.leaves)), list[Step | list[DirectMerge]]()
    waiting = sorted(program.steps, key=lambda step: step.target)
    while waiting:
        for limit in range(len(_CLASSES)):
            merges = _ready(waiting, done, sizes, limit)
            # Once the tables only shrink, a scan of a smaller class does better.
            rising = [step for step in merges if ahead[step.target] >= limit]
            if len(merges) - len(rising) >= _SHORTEST_TAIL and len(rising) >= _SHORTEST_SCAN:
                merges = rising
            if len(merges) >= _SHORTEST_SCAN:
                order.append(merges)
                done.update(step.target for step in merges)
                break
        else:
            order += _until_merges(waiting, done, sizes)
        waiting = [step for step in waiting if step.target not in done]
    return order


def _class_of(step: Step) -> int:
    if not isinstance(step, DirectMerge):
        return len(_CLASSES)
    return sum(len(step.left_columns) > limit for limit in _CLASSES)


def _ready(waiting: list[Step], done: set[int], sizes: dict[int, int], limit: int) -> list[DirectMerge]:
    """The merges up to a class that need only what is done, and each other."""
    merges: dict[int, DirectMerge] = {}
    for step in waiting:
        is_small = isinstance(step, DirectMerge) and sizes[step.target] <= limit
        if is_small and all(source in done or source in merges for source in step.sources):
            merges[step.target] = step  # type: ignore[assignment]
    return list(merges.values())


def _until_merges(waiting: list[Step], done: set[int], sizes: dict[int, int]) -> list[Step]:
    """The steps that no scan can take and that can run now, or failing those the next merge. Marks them done."""
    steps = []
    for step in waiting:
        if sizes[step.target] == len(_CLASSES) and done.issuperset(step.sources):
            steps.append(step)
            done.add(step.target)
    if not steps:
        steps.append(waiting[0])
        done.add(waiting[0].target)
    return steps


def forest_schedule(program: Program) -> list[Step | list[DirectMerge]]:
    """For many trees of direct merges: scans of rising and then of falling class, so that their number is bounded.

    A merge is padded to the smaller of two classes: the largest below it, and the largest on its way to the root.
    """
    sizes = {step.target: max(1, min(_class_of(step), len(_CLASSES) - 1)) for step in program.steps}
    below, ahead = dict(sizes), dict(sizes)
    for step in program.steps:
        below[step.target] = max(below.get(table, 0) for table in (step.target, *step.sources))
    for step in reversed(program.steps):
        for source in step.sources:
            ahead[source] = max(sizes.get(source, 0), ahead[step.target])
    scans: dict[int, list[DirectMerge]] = {}
    for step in program.steps:
        assert isinstance(step, DirectMerge)
        rising, falling = below[step.target], ahead[step.target]
        scans.setdefault(rising if rising <= falling else 2 * len(_CLASSES) - max(falling, 2), []).append(step)
    return [scans[turn] for turn in sorted(scans)]
