"""A Program cut into sections at a few of its tables, which members of a batch may have in common."""

from typing import NamedTuple

from gpurw.program.steps import DirectMerge, Program

TERMS_A_KEPT_ENTRY = 384
"""Smaller sections share more, but fewer of their tables can be kept. Tried on surface codes, from 48 to 384."""


class Section(NamedTuple):
    """The steps that make `target` from constant tables, from `leaves`, and from the targets of other sections."""

    target: int
    steps: list[int]  # their numbers in the Program
    leaves: list[int]
    inputs: list[int]  # the numbers of those sections, which are all later
    terms: int


def sections_of(program: Program) -> list[Section]:
    """Of the steps that vary, in a Program that reads each table once. The first makes the result."""
    numbers = {step.target: number for number, step in enumerate(program.steps) if number >= program.constant_steps}
    below = [0] * len(program.bits)
    for table, number in numbers.items():
        step = program.steps[number]
        own = 1 << program.bits[table] + (step.summed if isinstance(step, DirectMerge) else 0)
        below[table] = own + sum(below[source] for source in step.sources)

    def outweighs(terms: int, table: int) -> bool:
        """Small tables count as 64 entries, for what it takes to look any table up."""
        return terms >= TERMS_A_KEPT_ENTRY << max(6, program.bits[table])

    sections, targets = list[Section](), [program.result]
    for target in targets:
        steps, leaves, inputs, stack = [], [], [], [target]
        while stack:
            table = stack.pop()
            if table in numbers and outweighs(min(below[table], below[target] - below[table]), table):
                inputs.append(len(targets))
                targets.append(table)
            elif table in numbers:
                steps.append(numbers[table])
                stack += program.steps[numbers[table]].sources
            elif program.varies[table]:
                leaves.append(table)
        terms = below[target] - sum(below[targets[number]] for number in inputs)
        sections.append(Section(target, sorted(steps), sorted(leaves), inputs, terms))
    return sections
