"""Traced operations as LLVM's instructions, on vectors with a lane for each crawler.

LLVM lowers them to whatever the processor has: AVX-512, AVX2, SSE2 or NEON. Nothing is reordered
or approximated, so a crawler's numbers do not depend on its lane or on the width of its block.
"""

import itertools
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_PLAIN = {"add": "fadd", "multiply": "fmul", "divide": "fdiv"}
_BUILT_IN = {
    "sqrt": "sqrt",
    "absolute": "fabs",
    "floor": "floor",
    "rint": "rint",
    "multiply_add": "fmuladd",
}
_PREDICATES = {"less": "olt", "less_equal": "ole", "equal": "oeq", "not_equal": "une"}
# SplitMix64: an increment, and then a shift and a factor for each of its rounds.
_GOLDEN = 0x9E3779B97F4A7C15
_MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


class Register(NamedTuple):
    """Lanes of floats with so many `bits`. A comparison's result also has its `mask`."""

    name: str
    bits: int
    mask: str = ""


class Assembler:
    """Appends instructions to `lines`, which the caller may swap for another list."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self._numbers = itertools.count()

    def name(self) -> str:
        return f"%v{next(self._numbers)}"

    def emit(self, instruction: str) -> str:
        name = self.name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def floats(self, bits: int) -> str:
        return f"<{self.width} x {'double' if bits == 64 else 'float'}>"

    def integers(self, bits: int) -> str:
        return f"<{self.width} x i{bits}>"

    def literal(self, value: float, bits: int) -> Register:
        with np.errstate(over="ignore"):
            digits = struct.pack(">d", value if bits == 64 else np.float32(value)).hex()
        return Register(f"splat ({'double' if bits == 64 else 'float'} 0x{digits})", bits)

    def converted(self, value: Register | float, bits: int) -> Register:
        if not isinstance(value, Register):
            return self.literal(value, bits)
        if value.bits == bits:
            return value
        change = f"{'fpext' if bits == 64 else 'fptrunc'} {self.typed(value)}"
        return Register(self.emit(f"{change} to {self.floats(bits)}"), bits, value.mask)

    def typed(self, value: Register) -> str:
        return f"{self.floats(value.bits)} {value.name}"

    def load(self, address: str, bits: int) -> Register:
        return Register(self.emit(f"load {self.floats(bits)}, ptr {address}, align 4"), bits)

    def store(self, address: str, value: Register | float, bits: int) -> None:
        value = self.converted(value, bits)
        self.lines.append(f"store {self.typed(value)}, ptr {address}, align 4")

    def spread(self, kind: str, value: str) -> str:
        """One number of this type, in every lane."""
        lanes = f"<{self.width} x {kind}>"
        first = self.emit(f"insertelement {lanes} poison, {kind} {value}, i32 0")
        return self.emit(
            f"shufflevector {lanes} {first}, {lanes} poison, {self.integers(32)} zeroinitializer"
        )

    def mask(self, value: Register) -> str:
        return value.mask or self.emit(f"fcmp une {self.typed(value)}, zeroinitializer")

    def any(self, condition: Register) -> str:
        word = self.emit(f"bitcast {self.integers(1)} {self.mask(condition)} to i{self.width}")
        return self.emit(f"icmp ne i{self.width} {word}, 0")

    def look_up(
        self, table: str, start: Register, offset: Register, part: int, bits: int
    ) -> Register:
        """`table[start + offset + part]` in each lane, unchecked. All have the same offset.

        A lane loads parts 0 to 3 at once, so that four look-ups share their loads.
        """
        shift = self.emit(f"extractelement {self.typed(offset)}, i32 0")
        shift = self.emit(f"fptosi double {shift} to i64")
        table = self.emit(f"getelementptr double, ptr {table}, i64 {shift}")
        starts = self.emit(f"fptosi {self.typed(start)} to {self.integers(32)}")
        runs = []
        kind = "double" if bits == 64 else "float"
        for lane in range(self.width):
            index = self.emit(f"extractelement {self.integers(32)} {starts}, i32 {lane}")
            address = self.emit(f"getelementptr double, ptr {table}, i32 {index}")
            run = self.emit(f"load <4 x double>, ptr {address}, align 8")
            if bits != 64:
                run = self.emit(f"fptrunc <4 x double> {run} to <4 x float>")
            runs.append(run)

        def picked(length: int, a: str, b: str, entries: range) -> str:
            mask = f"<{len(entries)} x i32> <{', '.join(f'i32 {each}' for each in entries)}>"
            return self.emit(
                f"shufflevector <{length} x {kind}> {a}, <{length} x {kind}> {b}, {mask}"
            )

        while len(runs) > 1:
            length = 4 * self.width // len(runs)
            runs = [
                picked(length, a, b, range(2 * length))
                for a, b in zip(runs[::2], runs[1::2], strict=True)
            ]
        return Register(
            picked(4 * self.width, runs[0], "poison", range(part, 4 * self.width, 4)), bits
        )

    def apply(self, operation: str, arguments: Sequence[Register | float], bits: int) -> Register:
        if operation == "where":
            condition, *arguments = arguments
            assert isinstance(condition, Register)
            return self._select(self.mask(condition), *(self.converted(x, bits) for x in arguments))
        values = [self.converted(each, bits) for each in arguments]
        a, *others = values
        floats = self.floats(bits)
        integers = self.integers(bits)
        digits, bias = (52, 1023) if bits == 64 else (23, 127)
        if operation in _PLAIN:
            found = self.emit(f"{_PLAIN[operation]} {self.typed(a)}, {others[0].name}")
        elif operation in _BUILT_IN:
            function = f"{floats} @llvm.{_BUILT_IN[operation]}.v{self.width}f{bits}"
            self.declarations[f"declare {function}({', '.join([floats] * len(values))})"] = None
            found = self.emit(f"call {function}({', '.join(map(self.typed, values))})")
        elif operation in _PREDICATES:
            mask = self.emit(f"fcmp {_PREDICATES[operation]} {self.typed(a)}, {others[0].name}")
            return Register(self.emit(f"uitofp {self.integers(1)} {mask} to {floats}"), bits, mask)
        elif operation in ("maximum", "minimum"):
            pair = values if operation == "maximum" else values[::-1]
            return self._select(self.apply("less", pair, bits).mask, others[0], a)
        elif operation == "negative":
            found = self.emit(f"fneg {self.typed(a)}")
        elif operation == "two_to":  # A whole number plus 2^digits shows it in its lowest bits.
            biased = self.apply("add", (a, 2.0**digits + bias), bits)
            word = self.emit(f"bitcast {self.typed(biased)} to {integers}")
            word = self.emit(f"shl {integers} {word}, splat (i{bits} {digits})")
            found = self.emit(f"bitcast {integers} {word} to {floats}")
        elif operation == "exponent":
            word = self.emit(f"bitcast {self.typed(a)} to {integers}")
            word = self.emit(f"lshr {integers} {word}, splat (i{bits} {digits})")
            biased = Register(self.emit(f"uitofp {integers} {word} to {floats}"), bits)
            return self.apply("add", (biased, -float(bias)), bits)
        else:
            assert operation == "random", operation
            found = self._random(values)
        return Register(found, bits)

    def _select(self, mask: str, a: Register, b: Register) -> Register:
        choice = f"select {self.integers(1)} {mask}, {self.typed(a)}, {self.typed(b)}"
        return Register(self.emit(choice), a.bits)

    def _random(self, words: Sequence[Register]) -> str:
        """A hash of whole numbers, which is uniform in [0, 1)."""
        integers = self.integers(64)
        state = "zeroinitializer"
        for word in words:
            whole = self.emit(f"fptosi {self.typed(word)} to {integers}")
            state = self.emit(f"add {integers} {state}, {whole}")
            state = self.emit(f"add {integers} {state}, splat (i64 u{_GOLDEN:#x})")
            for shift, factor in _MIXING:
                shifted = self.emit(f"lshr {integers} {state}, splat (i64 {shift})")
                state = self.emit(f"xor {integers} {state}, {shifted}")
                state = self.emit(f"mul {integers} {state}, splat (i64 u{factor:#x})")
        digits = self.emit(f"lshr {integers} {state}, splat (i64 11)")
        whole = self.emit(f"sitofp {integers} {digits} to {self.floats(64)}")
        return self.apply("multiply", (Register(whole, 64), 2.0**-53), 64).name
