"""Conditions, loops and jumps that depend on measurements, as a circuit of fixed size.

Under a condition, a bit or a variable simply takes its new value, so a counter stays a known number. When the condition
closes, each becomes a choice between that value and its old one. A jump sets a flag, and what it would pass over runs
under the condition that the flag is not set.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpurw.errors import InputError
from gpurw.inputs.common import integers, limits, logic
from gpurw.inputs.common.emitter import Bit, Emitter, Literal
from gpurw.inputs.common.integers import Integer
from gpurw.inputs.common.nesting import Work

UNBOUNDED = "is a loop with no bound, which has no circuit of fixed size."
UNSETTLED = object()
"""The value of a variable that is no integer, and differs with a measurement."""
_NO, _YES = Integer.known(0), Integer.known(1)


@dataclass(eq=False)
class Variable:
    """`value` is None until it is first set. Only an `Integer` may come to depend on a measurement."""

    value: Any = None


class Loop(NamedTuple):
    """The flags that `break` and `continue` set."""

    whole: Variable
    this_round: Variable


class _Open(NamedTuple):
    condition: Literal
    outer_controls: tuple[int, ...]
    before: dict[Variable, Any]
    flag: Variable | None  # the jump that this condition passes over, if it is one


class Flow:
    def __init__(self, emitter: Emitter) -> None:
        self._emitter = emitter
        self._open: list[_Open] = []
        self._flags: list[Variable] = []
        self._has_jumps = False
        self._counts = 0  # how often a variable has gone from one known value to another
        self.loops: list[Loop] = []

    def set(self, variable: Variable, value: Any) -> None:
        if self._open:
            self._open[-1].before.setdefault(variable, variable.value)
        is_known = all(not isinstance(each, Integer) or each.is_known for each in (variable.value, value))
        self._counts += is_known and variable.value != value and variable not in self._flags
        variable.value = value

    def branch(self, condition: Bit, body: Work) -> Work:
        """Run `body`, a generator that has not started, where the condition holds."""
        if isinstance(condition, Literal):
            depth = len(self._open)
            self._enter(condition, None)
            yield body
            self._close_from(depth)
        elif condition:
            yield body

    @contextmanager
    def jump_target(self) -> Iterator[Variable]:
        """A flag for `jump`, which leads to the end of this context."""
        self._flags.append(flag := Variable(_NO))
        yield flag
        self._flags.pop()
        for each in self._open:
            each.before.pop(flag, None)
        self._close_from(next((i for i, each in enumerate(self._open) if each.flag is flag), len(self._open)))

    def jump(self, flag: Variable, condition: Bit = True) -> None:
        self._has_jumps = True
        self.set(flag, Integer.of([condition]))

    def goes_on(self) -> bool:
        """To be asked before each statement: False if it is certainly jumped over."""
        for flag in self._flags if self._has_jumps else ():
            if flag.value == _YES:
                return False
            if flag.value != _NO:
                self._enter(logic.negation(flag.value.bits[0]), flag)  # type: ignore[arg-type]
                self.set(flag, _NO)
        return True

    def for_each(self, values: Iterable[Any], body: Callable[[Any], Work]) -> Work:
        with self.jump_target() as whole:
            for value in values:
                if not self.goes_on():
                    break
                yield self._round(whole, body(value))

    def repeat_while(self, condition: Callable[[], Bit], body: Callable[[], Work], refusal: InputError) -> Work:
        """It needs a counter to end it: `refusal` is raised after a round that moves none, or after too many."""
        with self.jump_target() as whole:
            counts = None
            for rounds in range(limits.MAX_WHILE_ROUNDS + 1):
                if self.goes_on():
                    self.jump(whole, logic.negation(condition()))
                if not self.goes_on():
                    break
                if counts == self._counts or rounds == limits.MAX_WHILE_ROUNDS:
                    raise refusal
                counts = self._counts
                yield self._round(whole, body())

    def _round(self, whole: Variable, body: Work) -> Work:
        self._emitter.count()
        with self.jump_target() as this_round:
            self.loops.append(Loop(whole, this_round))
            yield body
            self.loops.pop()

    def _enter(self, condition: Literal, flag: Variable | None) -> None:
        self._open.append(_Open(condition, self._emitter.controls, {}, flag))
        self._emitter.open_condition(condition)

    def _close_from(self, depth: int) -> None:
        emitter = self._emitter
        while len(self._open) > depth:
            condition, outer_controls, before, _ = self._open.pop()
            for index, bit in emitter.close_condition(outer_controls).items():
                emitter.assign(index, logic.choice(emitter, condition, bit, emitter.bit(index)))
            for variable, old in before.items():
                new, variable.value = variable.value, old
                if isinstance(new, Integer) and isinstance(old, Integer):
                    self.set(variable, integers.chosen(emitter, condition, new, old))
                else:
                    self.set(variable, new if old is None or old == new else UNSETTLED)
