"""Traced functions as machine code, which compiled kernels `call` by its address."""

import hashlib
import zlib
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple, Self, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from crawler_env.compiled.cache import stored
from crawler_env.compiled.codegen import Module, Stage
from crawler_env.compiled.layout import Layout
from crawler_env.locks import hold_across_forks

_engines: dict[str, Any] = {}  # They are kept for good: machine code lives as long as its engine.
hold_across_forks(global_compiler_lock)


class Address(np.int64):
    """Where a function's machine code lies in this process.

    Its pickle holds the function's text instead of the number, and is compiled when it is loaded.
    Unlike a subclass of `int`, this passes numba's quick check of types.
    """

    packed_text: bytes
    stage: int

    def __reduce__(self) -> tuple[Any, ...]:
        return _address_of, (self.packed_text, self.stage)

    def __deepcopy__(self, _memory: object) -> Self:
        return self


def _address_of(packed_text: bytes, stage: int) -> int:
    """The `Address` of one stage of a module, whose text zlib has packed."""
    with global_compiler_lock:
        engine = _load(zlib.decompress(packed_text).decode())
        address = Address(engine.get_function_address(f"stage{stage}"))
    address.packed_text = packed_text
    address.stage = stage
    return cast(int, address)


class Program(NamedTuple):
    """A function in machine code, and the rows of the work block that it needs."""

    address: int
    work_rows: int


class Source:
    """Traced functions, each of which may go on from the work of those before it."""

    def __init__(self, *stages: Stage) -> None:
        self.stages = stages
        self._compiled: dict[tuple[Any, ...], list[tuple[int, Layout]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, self.stages

    def programs(
        self, width: int, bits: int, counts: Mapping[str, int], first_block: tuple[int, ...] = ()
    ) -> list[Program]:
        """A program for each stage, for blocks of `width` lanes of floats with so many `bits`."""
        key = (width, bits, first_block)
        if key not in self._compiled:
            with global_compiler_lock:  # LLVM serves one thread at a time, numba's or ours.
                if key not in self._compiled:
                    self._compiled[key] = _compile(Module(self.stages, *key))
        return [
            Program(address, work.first_rows(bits, counts)[1])
            for address, work in self._compiled[key]
        ]


def _compile(module: Module) -> list[tuple[int, Layout]]:
    """Each stage's address, and the layout of its work block."""
    packed_text = zlib.compress(module.text.encode(), level=1)
    return [(_address_of(packed_text, stage), work) for stage, work in enumerate(module.work)]


@cache
def _processor() -> tuple[str, str]:
    """The processor's name and features, which numba's own settings can override."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name = numba.config.CPU_NAME or llvm.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvm.get_host_cpu_features().flatten()
    return name, features


def _machine() -> Any:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=3, codemodel="jitdefault", jit=True)


def _machine_code(text: str) -> bytes:
    machine = _machine()
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def _load(text: str) -> Any:
    """An LLVM engine that holds the machine code of this text.

    The cache's key is the text itself, so no edit of a source can leave a stale program.
    """
    about = (llvm.get_process_triple(), *_processor(), llvm.llvm_version_info)
    key = hashlib.sha256(f"{about}{text}".encode()).hexdigest()[:32]
    if key not in _engines:
        code = stored(f"{key}.o", lambda: _machine_code(text))
        empty = llvm.parse_assembly("", llvm.create_context())
        engine = llvm.create_mcjit_compiler(empty, _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines[key] = engine
    return _engines[key]


@intrinsic  # type: ignore[untyped-decorator]
def call(_context: Any, address: Any, blocks: Any) -> Any:
    """`call(address, (block, block, ...))` runs a program, from a kernel. It checks nothing."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        arrays = zip(blocks, cgutils.unpack_tuple(builder, values[1]), strict=True)
        starts = [context.make_array(kind)(context, builder, each).data for kind, each in arrays]
        kind = ir.FunctionType(ir.VoidType(), [start.type for start in starts])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), starts)

    return numba.void(address, blocks), generate


@intrinsic  # type: ignore[untyped-decorator]
def copy(_context: Any, source: Any, target: Any) -> Any:
    """`target[:] = source` for two blocks of one size. numba's own would allocate."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        old, new = (context.make_array(source)(context, builder, each) for each in values)
        cgutils.raw_memcpy(builder, new.data, old.data, old.nitems, old.itemsize)

    return (numba.void(source, target), generate) if source == target else None
