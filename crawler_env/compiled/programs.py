"""Traced functions as machine code, which compiled kernels `call` by its address."""

import hashlib
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from crawler_env.compiled.cache import stored
from crawler_env.compiled.codegen import Module, Stage
from crawler_env.compiled.layout import Layout

_loaded: list[Any] = []  # The machine code lives as long as its engine.


class Program(NamedTuple):
    """`work_rows` is the size of the work block that it needs."""

    address: int
    work_rows: int


class Source:
    """Traced functions, each of which may go on from the work of those before it."""

    def __init__(self, *stages: Stage) -> None:
        self.stages = stages
        self._compiled: dict[tuple[Any, ...], list[tuple[int, Layout]]] = {}

    def programs(
        self, width: int, bits: int, counts: Mapping[str, int], first_block: tuple[int, ...] = ()
    ) -> list[Program]:
        """For blocks of `width` lanes of floats with so many `bits`."""
        if (key := (width, bits, first_block)) not in self._compiled:
            module = Module(self.stages, *key)
            engine = _load(module.text)
            self._compiled[key] = [
                (engine.get_function_address(f"stage{stage}"), work)
                for stage, work in enumerate(module.work)
            ]
        return [
            Program(address, work.first_rows(bits, counts)[1])
            for address, work in self._compiled[key]
        ]


@cache
def _processor() -> tuple[str, str]:
    """Its name and features, which numba's own settings can override."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    features = llvm.get_host_cpu_features().flatten() if features is None else features
    return name or llvm.get_host_cpu_name(), features


def _machine() -> Any:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=3, codemodel="jitdefault", jit=True)


def _machine_code(text: str) -> bytes:
    machine, module = _machine(), llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def _load(text: str) -> Any:
    """The cache's key is the code itself, so no edit of a source can leave a stale program."""
    about = (llvm.get_process_triple(), *_processor(), llvm.llvm_version_info)
    key = hashlib.sha256(f"{about}{text}".encode()).hexdigest()[:32]
    code = stored(f"{key}.o", lambda: _machine_code(text))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", llvm.create_context()), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _loaded.append(engine)
    return engine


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
