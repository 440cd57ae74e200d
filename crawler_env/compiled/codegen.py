"""Traced numbers as functions in LLVM's language.

A function takes the address of each of its blocks, and then of the work blocks so far.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from crawler_env.compiled.instructions import Assembler
from crawler_env.compiled.layout import Layout, Writes
from crawler_env.compiled.loops import Loop, LoopWriter
from crawler_env.compiled.tracing import BODY

_MOST_UNROLLED = 12_000  # Lines. More would be slow to compile, and no faster to run.


class Stage(NamedTuple):
    """One function: what it writes, and the blocks that it takes before its work blocks."""

    writes: Writes
    layouts: Sequence[Layout]


class Module:
    """`text` defines a function `stage0`, `stage1` and so on for each set of writes.

    `first_block` has the words of the first block, if they are known. Counts and indices are then
    constants, so the loops unroll, and a function's own work can stay in registers.
    """

    def __init__(
        self, stages: Sequence[Stage], width: int, bits: int, first_block: tuple[int, ...] = ()
    ) -> None:
        self._bits = bits
        self._code = Assembler(width)
        layouts = {each.area: each for stage in stages for each in stage.layouts}
        writer = LoopWriter(self._code, bits, layouts)
        bodies = [writer.function(stage.writes, f"work{k}") for k, stage in enumerate(stages)]
        self.work = [Layout(f"work{k}", writer.work_fields) for k in range(len(stages))]
        self._counts = dict(zip(stages[0].layouts[0].counted, first_block, strict=False))
        loops = (loop for _, loops in bodies for loop in loops)
        if sum(len(x.lines) * self._counts.get(x.domain, 1) for x in loops) > _MOST_UNROLLED:
            first_block = ()
        self._first_block = first_block
        self._last_stage = len(stages) - 1
        functions = [
            self._function(k, [*stage.layouts, *self.work[: k + 1]], *bodies[k])
            for k, stage in enumerate(stages)
        ]
        types = [line for each in (*layouts.values(), *self.work) for line in self._types(each)]
        words = ", ".join(f"i64 {word}" for word in first_block)
        types.append(f"@first = private constant [{len(first_block)} x i64] [{words}]")
        types += ["!0 = distinct !{!0, !1}", '!1 = !{!"llvm.loop.unroll.full"}']
        self.text = "\n".join([*types, *self._code.declarations, *itertools.chain(*functions)])

    def _row_type(self, layout: Layout) -> str:
        return "double" if layout.shared else self._code.floats(self._bits)

    def _types(self, layout: Layout) -> Iterator[str]:
        for domain, stride in layout.offsets(self._bits)[1].items():
            yield f'%"{layout.area} {domain}" = type {{[{stride} x {self._row_type(layout)}]}}'

    def _function(
        self, stage: int, layouts: list[Layout], variables: list[str], loops: list[Loop]
    ) -> Iterator[str]:
        names = [f'%"{each.area}.{BODY}"' for each in layouts]
        known = []
        if self._first_block:
            known.append(f"{names[0]} = getelementptr i64, ptr @first, i64 0")
            names[0] = "%unused"
        if self._first_block and stage == self._last_stage:
            rows = layouts[-1].first_rows(self._bits, self._counts)[1]
            known.append(f"{names.pop()} = alloca [{rows} x {self._row_type(layouts[-1])}]")
        blocks = ", ".join(f"ptr noalias {name}" for name in names)
        yield from (f"define void @stage{stage}({blocks}) nounwind {{", *known, *variables)
        counts = {
            domain: (each, row) for each in layouts for row, domain in enumerate(each.counted)
        }
        for domain, (layout, row) in counts.items():
            yield f'%"row {domain}" = getelementptr i64, ptr %"{layout.area}.{BODY}", i64 {row}'
            yield f'%"count {domain}" = load i64, ptr %"row {domain}"'
        for layout in layouts:
            for before, domain in itertools.pairwise(layout.domains):
                count = "1" if before == BODY else f'%"count {before}"'
                start = f'%"{layout.area} {before}", ptr %"{layout.area}.{before}"'
                yield f'%"{layout.area}.{domain}" = getelementptr {start}, i64 {count}'
        for loop in loops:
            yield from loop.before
            if loop.domain != BODY:
                yield from self._repeated(loop)
        yield from ("ret void", "}")

    def _repeated(self, loop: Loop) -> list[str]:
        """The loop's lines, inside `for i in range(count)`."""
        i = loop.counter
        label = i.removeprefix("%")
        unrolling = ", !llvm.loop !0" if self._first_block else ""
        return [
            f"br label {i}.start",
            f"{label}.start:",
            f"br label {i}.test",
            f"{label}.test:",
            f"{i} = phi i64 [0, {i}.start], [{i}.next, {i}.end]",
            f'{i}.more = icmp slt i64 {i}, %"count {loop.domain}"',
            f"br i1 {i}.more, label {i}.body, label {i}.done",
            f"{label}.body:",
            *loop.lines,
            *loop.end,
            f"br label {i}.end",
            f"{label}.end:",
            f"{i}.next = add nuw nsw i64 {i}, 1",
            f"br label {i}.test{unrolling}",
            f"{label}.done:",
        ]
