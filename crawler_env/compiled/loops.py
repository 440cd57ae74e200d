"""The instructions of a schedule's loops.

A number that one loop computes and a later one needs gets a row in a work block. A later function
can go on from an earlier one's work: so an adjoint reuses the numbers of its step.
"""

import itertools
import math
from collections import ChainMap, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from crawler_env.compiled import elementary
from crawler_env.compiled.instructions import Assembler, Register
from crawler_env.compiled.layout import Field, Layout, Writes
from crawler_env.compiled.schedule import SUMS, LoopTask, needs, schedule
from crawler_env.compiled.tracing import BODY, COMPARISONS, Real, Traced, ordered

_ALIASES = ("rounded", "enter", "argument", "result")
_LOADS = ("input", "gather")
_FREE = (*_LOADS, "negative", *_ALIASES)  # Never worth a row
_CHEAP = ("add", "multiply", "multiply_add", "where", "minimum", "maximum", *COMPARISONS)
_COST_OF_A_TAPED_ROW = 4  # It has left the fastest cache by the time that the adjoint wants it.


class Loop(NamedTuple):
    """One loop's instructions.

    `before` computes the body's numbers. Later loops add to `end` the stores of what they need.
    """

    domain: str
    counter: str
    work: str
    before: list[str]
    lines: list[str]
    end: list[str]
    values: dict[Traced, Register]


class _Scope(NamedTuple):
    lines: list[str]
    values: ChainMap[Traced, Register]


class LoopWriter:
    """Writes the loops of a module's functions, and lays out their work blocks."""

    def __init__(self, code: Assembler, bits: int, layouts: Mapping[str, Layout]) -> None:
        self._code = code
        self._bits = bits
        self._layouts = layouts
        self._homes: dict[Traced, Loop] = {}  # Where each number was first computed
        self._rows: dict[Traced, Traced] = {}  # The place in a work block of each that is kept
        self._parts: dict[Real, list[LoopTask]] = {}  # Those of sums that this loop has yet to add

    @property
    def work_fields(self) -> list[Field]:
        return [place.detail[0] for place in self._rows.values()]

    def function(self, writes: Writes, work: str) -> tuple[list[str], list[Loop]]:
        """The variables and loops of a function that makes these writes.

        `work` names its work block.
        """
        self._work = work
        self._body_values = ChainMap[Traced, Register]()
        self._variables: list[str] = []
        self._totals: dict[Traced, str] = {}
        self._loops: list[Loop] = []
        for domain, tasks in schedule(writes, self._homes):
            for task in tasks:
                if task.via is not None and task.goal is not None and task.goal not in self._rows:
                    self._clear(task.goal)
            self._begin(domain)
            self._carry_out(tasks)
        for place in writes:  # The next function gets the blocks as this one found them.
            self._homes.pop(place, None)
        return self._variables, self._loops

    def _begin(self, domain: str) -> None:
        loop = Loop(domain, self._code.name(), self._work, [], [], [], {})
        self._loop = loop
        self._loops.append(loop)
        self._body_scope = _Scope(loop.before, self._body_values)
        own = _Scope(loop.lines, ChainMap(loop.values))
        self._scope = self._body_scope if domain == BODY else own
        self._code.lines = self._scope.lines

    @contextmanager
    def _writing(self, lines: list[str]) -> Iterator[None]:
        outer = self._code.lines
        self._code.lines = lines
        yield
        self._code.lines = outer

    @contextmanager
    def _within(self, scope: _Scope) -> Iterator[None]:
        outer = self._scope
        self._scope = scope
        with self._writing(scope.lines):
            yield
        self._scope = outer

    def _clear(self, scatter: Traced) -> None:
        """Set a sum to 0, in the latest loop over its domain."""
        if not any(loop.domain == scatter.domain for loop in self._loops):
            self._begin(scatter.domain)
        loop = next(each for each in reversed(self._loops) if each.domain == scatter.domain)
        self._keep(scatter, loop, 0.0)

    def _keep(self, value: Traced, loop: Loop, register: Register | float) -> None:
        name = str(len(self._rows))
        place = Field(loop.work, name, value.domain, 1, value.precise).read()
        self._rows[value] = place
        self._homes[value] = loop
        with self._writing(loop.end):
            self._code.store(self._address(place, loop.counter), register, self._bits_of(value))

    def _carry_out(self, tasks: list[LoopTask]) -> None:
        code = self._code
        loop = self._loop
        self._parts = defaultdict(list)
        for task in tasks:
            if task.goal is not None and task.goal.operation in ("scatter", "total"):
                self._parts[task.value].append(task)
        places = [goal for _, goal, _ in tasks if goal is not None and goal.operation == "input"]
        registers = self._registers([*(task.value for task in tasks), *places])
        for (value, goal, index), register in zip(tasks, registers, strict=False):
            if goal is not None and goal.operation == "input":
                code.store(self._address(goal, loop.counter), register, self._bits_of(goal))
            elif goal is not None and (goal.operation == "least" or value in self._parts):
                self._add(goal, index, register)
        if loop.domain == BODY:
            return
        kept = [task.value for task in tasks if task.goal is None]
        computed = [each for each in loop.values if each.operation not in _FREE]
        for value in (*kept, *computed, *places):
            self._homes.setdefault(value, loop)  # An overwritten input now lives on here alone.

    def _add(self, goal: Traced, index: Traced | None, part: Register | float) -> None:
        code = self._code
        bits = self._bits_of(goal)
        address = self._total(goal) if index is None else self._entry(goal, self._index(index))
        operation = "minimum" if goal.operation == "least" else "add"
        code.store(address, code.apply(operation, (code.load(address, bits), part), bits), bits)

    def _variable(self, bits: int) -> str:
        with self._writing(self._variables):
            return self._code.emit(f"alloca {self._code.floats(bits)}")

    def _total(self, value: Traced) -> str:
        if value not in self._totals:
            bits = self._bits_of(value)
            address = self._variable(bits)
            self._totals[value] = address
            with self._writing(self._variables):
                self._code.store(address, math.inf if value.operation == "least" else 0.0, bits)
        return self._totals[value]

    def _bits_of(self, value: Traced) -> int:
        return 64 if value.precise else self._bits

    def _address(self, place: Traced, element: str) -> str:
        field, part = place.detail
        if layout := self._layouts.get(field.area):
            row = layout.offsets(self._bits)[0][field.name]
            row += part * layout.rows_each(field, self._bits)
        else:  # A work block, which is still growing
            earlier = itertools.takewhile(lambda each: each is not place, self._rows.values())
            row = sum(
                self._bits_of(each) // self._bits
                for each in earlier
                if (each.detail[0].area, each.domain) == (field.area, field.domain)
            )
        start = f'%"{field.area} {field.domain}", ptr %"{field.area}.{field.domain}"'
        element = "0" if field.domain == BODY else element
        return self._code.emit(f"getelementptr {start}, i64 {element}, i32 0, i64 {row}")

    def _index(self, index: Traced) -> str:
        element = self._loop.counter
        if index.operation == "gather":  # An index that is itself looked up
            element = self._index(index.detail)
            index = index.arguments[0]
        return self._code.emit(f"load i64, ptr {self._address(index, element)}")

    def _entry(self, value: Traced, element: str) -> str:
        """The address of an input, or of a number from an earlier loop."""
        if value in self._homes and value not in self._rows:
            home = self._homes[value]
            self._keep(value, home, home.values[value])
        return self._address(self._rows[value] if value in self._homes else value, element)

    def _load(self, value: Traced, element: str) -> Register:
        code = self._code
        address = self._entry(value, element)
        if value in self._homes or not self._layouts[value.detail[0].area].shared:
            return code.load(address, self._bits_of(value))
        lanes = code.spread("double", code.emit(f"load double, ptr {address}"))
        return code.converted(Register(lanes, 64), self._bits_of(value))

    def _cost(self, value: Real, budget: int) -> int:
        """The cheap operations that it takes to compute a number again. It stops past `budget`."""
        if not isinstance(value, Traced) or value.domain == BODY or value.operation in _LOADS:
            return 0
        if value in self._rows or value in self._scope.values:
            return 0
        if value.operation not in (*_FREE, *_CHEAP):
            return budget + 1
        cost = 1 if value.operation in _CHEAP else 0
        for each in needs(value):
            if cost <= budget:
                cost += self._cost(each, budget - cost)
        return cost

    def _is_loaded(self, value: Traced) -> bool:
        """A number from an earlier loop is computed again only if that is cheaper than a row."""
        if value not in self._homes or value in self._rows:
            return value in self._homes or value.operation == "input"
        budget = 1 if self._homes[value].work == self._work else _COST_OF_A_TAPED_ROW
        return value.operation in _FREE or self._cost(value, budget) > budget

    def _registers(self, values: Sequence[Real]) -> list[Register | float]:
        """Emit what the values need, in the present scope."""
        known = self._scope.values
        loaded = set()

        def inputs_of(value: Traced) -> tuple[Real, ...]:
            if value in known or self._is_outside(value):
                return ()
            if self._is_loaded(value):
                loaded.add(value)
                return ()
            if value.operation in ("gather", *SUMS):
                return ()
            if value.operation == "leave":  # Only its condition: the value is for the branch.
                return needs(value)[1:]
            return needs(value)

        pending = [each for each in ordered(values, inputs_of) if each not in known]
        for condition, group in self._in_branches(pending):
            if condition is not None:
                self._branch(condition, group)
                continue
            for value in group:
                if value in loaded:
                    known[value] = self._load(value, self._loop.counter)
                elif value not in known:
                    known[value] = self._computed(value)
        return self._found(values)

    def _found(self, values: Sequence[Real]) -> list[Register | float]:
        return [self._scope.values[each] if isinstance(each, Traced) else each for each in values]

    def _is_outside(self, value: Traced) -> bool:
        return value.domain == BODY and self._scope.values.maps[-1] is self._loop.values

    def _in_branches(self, pending: list[Traced]) -> Iterator[tuple[Traced | None, list[Traced]]]:
        """Numbers that leave one `only_where` go together, so that they share their work."""
        own = {each for each in pending if each.operation == "leave" and not self._is_outside(each)}
        own = {each for each in own if each not in self._homes}
        depths: dict[Real, int] = {}
        for value in ordered(pending, needs) if own else ():
            deepest = max((depths.get(each, 0) for each in needs(value)), default=0)
            depths[value] = deepest + 1 if value in own else deepest
        groups: dict[tuple[int, Traced | None], list[Traced]] = {}
        for value in sorted(pending, key=lambda each: (depths.get(each, 0), each not in own)):
            condition = value.arguments[1] if value in own else None
            groups.setdefault((depths.get(value, 0), condition), []).append(value)
        return ((condition, group) for (_, condition), group in groups.items())

    def _branch(self, condition: Traced, values: list[Traced]) -> None:
        code = self._code
        scope = self._scope
        label = self._code.name()
        results = {each: self._variable(self._bits_of(each)) for each in values}
        for value, address in results.items():
            code.store(address, 0.0, self._bits_of(value))
        mask = scope.values[condition]
        is_outermost = len(scope.values.maps) == 1
        scope.lines.append(f"br i1 {code.any(mask)}, label {label}.some, label {label}.none")
        scope.lines.append(f"{label[1:]}.some:")
        with self._within(_Scope(scope.lines, scope.values.new_child())):
            found = self._registers([each.arguments[0] for each in values])
        for (value, address), register in zip(results.items(), found, strict=True):
            bits = self._bits_of(value)
            masked = code.apply("where", (mask, register, 0.0), bits)
            code.store(address, masked, bits)
            # A sum takes its part here, so that a skipped branch does not even add its 0.
            if is_outermost:
                for _, goal, index in self._parts.pop(value, ()):
                    self._add(goal, index, masked)  # type: ignore[arg-type]
        scope.lines.extend((f"br label {label}.none", f"{label[1:]}.none:"))
        for value, address in results.items():
            scope.values[value] = code.load(address, self._bits_of(value))

    def _computed(self, value: Traced) -> Register:
        code = self._code
        operation = value.operation
        bits = self._bits_of(value)
        if self._is_outside(value):
            with self._within(self._body_scope):
                return code.converted(self._registers([value])[0], bits)
        if operation == "gather":
            return self._load(value.arguments[0], self._index(value.detail))
        if operation in SUMS:
            return code.load(self._total(value), bits)
        if operation in elementary.EXPANDED:
            (found,) = self._registers([elementary.expanded(operation, value.arguments, bits)])
            return code.converted(found, bits)
        given = self._found(needs(value))
        if operation in _ALIASES:
            return code.converted(given[0], bits)
        if operation == "lookup":
            table = self._address(value.arguments[0], "0")
            start, offset = (code.converted(each, 64) for each in given)
            return code.look_up(table, start, offset, value.detail, bits)
        widest = max(each.bits for each in given if isinstance(each, Register))
        return code.converted(code.apply(operation, given, max(bits, widest)), bits)
