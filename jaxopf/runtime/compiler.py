"""Compile a function once for each shape, and remember it across processes.

JAX's own persistent cache is keyed by the lowered program, so every process still pays for
tracing. This one is keyed by jaxopf's source and the shapes, and skips that too. A program that
contains a user's code is traced in every process, and keyed by what that gives.
"""

import os
import pickle
import platform
import re
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from enum import Enum, auto
from functools import cache, lru_cache, partial
from importlib import import_module, metadata
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef
from jaxlib.mlir.passmanager import PassManager

from jaxopf.errors import InputError
from jaxopf.runtime import activity, foreign, identity
from jaxopf.runtime import cache as disk
from jaxopf.runtime.packing import Packed
from jaxopf.runtime.tight_loop import stacked_and_summed

jax.config.update("jax_enable_x64", True)

Options = dict[str, Any]

#: Each core has work of its own, so splitting a loop over XLA's thread pool only adds waiting.
_CPU_OPTIONS: Options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
#: LLVM's top level compiles more slowly, and unrolls loops of under 64 lanes instead of vectorising
#: them. A program is compiled in parts, of which more than the cores only cost time.
_CODE_OPTIONS: Options = {
    "xla_backend_optimization_level": 2,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
}
#: Loops over a batch take a third less time in the widest vectors. JAX 0.10 then gets `arctan`
#: wrong, so our own code has none, and a program with a user's function goes without.
_BATCH_OPTIONS: Options = {"xla_cpu_prefer_vector_width": 512}
#: For programs of one candidate, XLA's older code generator compiles in half the time and runs as
#: fast, and YNNPACK's calls cost more than their short sums. A wide batch is 3 times slower so.
_NARROW_OPTIONS: Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
#: Without LLVM's optimizer such a program compiles in half the time, and runs half as fast.
_UNOPTIMIZED_OPTIONS: Options = {"xla_backend_optimization_level": 0}
_narrow: set[Callable[..., object]] = set()
Function = TypeVar("Function", bound=Callable[..., object])

#: Every module that code on a device comes from.
_DEVICE_SOURCES = (
    "algebra/*.py",
    "flow/*.py",
    "model/*.py",
    "search/*.py",
    "refine/*.py",
    "runtime/*.py",
    "engine/kernels.py",
    "optimum/*.py",
)

#: JAX's options, but for those that cannot change a program. Later imports add ones of their own.
#: A local Dask worker sets `jax_platforms`, and must still find the programs of other processes.
_OPTIONS = sorted(
    name
    for name in jax.config.values
    if not re.search(
        "log|cache|dump|traceback|default_device|jax_platforms|pallas|mosaic|serializ", name
    )
)

#: What JAX imports only when it first places, lowers or compiles something.
_LATE_IMPORTS = (
    "jax.experimental.multihost_utils",
    "jaxlib.mlir.dialects.builtin",
    "jaxlib.mlir.dialects.mhlo",
)

#: How often each function has been traced in this process.
trace_counts: Counter[str] = Counter()


class Stacking(Enum):
    """How a program takes a leading axis of tasks."""

    NONE = auto()
    SIDE_BY_SIDE = auto()
    #: The program's first argument says how many of them to do.
    IN_TURN = auto()


def narrow(function: Function) -> Function:
    """Mark a program that works on one candidate at a time."""
    _narrow.add(function)
    return function


def compiled(
    function: Callable[..., object],
    device: jax.Device,
    arguments: tuple[object, ...],
    static: Mapping[str, Hashable],
    stacking: Stacking,
    unoptimized_code: bool = False,
) -> Callable[..., Any]:
    """Return function(*arguments, **static) for a device, as a program that takes the leaves.

    A `narrow` one with `unoptimized_code` is another program, whose last digits may differ.
    """
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = function, device, tree, shapes, tuple(static.items()), stacking, _configuration()
    with _lookup_lock:
        program = _program(*key, unoptimized_code and function in _narrow)
    return program.executable()


@cache
def prepare_for_threads() -> None:
    """Import now what a worker thread would later: two threads that import at once can deadlock.

    Whoever hands a thread work that needs more must import that first too.
    """
    for name in _LATE_IMPORTS:
        with suppress(ImportError):
            import_module(name)
    _environment()
    disk.cache_folder()


def import_lapack() -> None:
    """Import SciPy's LAPACK, which JAX's linear algebra uses on a CPU.

    It takes too long to import for every job.
    """
    import_module("scipy.linalg")


def sharding_on(device: jax.Device) -> jax.sharding.Sharding:
    """Return the sharding of one device. Older JAX has only the class, which newer deprecates."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


def _matrix_on(device: jax.Device) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((2, 2), float, sharding=sharding_on(device))


class _Program:
    """One function at one set of shapes, loaded from disk or compiled when it is first needed."""

    def __init__(
        self,
        function: Callable[..., object],
        device: jax.Device,
        tree: PyTreeDef,
        shapes: tuple[tuple[tuple[int, ...], np.dtype], ...],
        static: tuple[tuple[str, Hashable], ...],
        stacking: Stacking,
        configuration: str,
        unoptimized_code: bool,
    ) -> None:
        self.name = f"{function.__module__}.{function.__qualname__}"
        self._function, self._stacking = partial(function, **dict(static)), stacking
        self._is_narrow, self._unoptimized_code = function in _narrow, unoptimized_code
        self._device, self._tree, self._shapes = device, tree, shapes
        self._description = configuration + repr(
            (self.name, device.device_kind, str(device), shapes, stacking, unoptimized_code)
        )
        self._static, self._has_users_code = (tree, static), foreign.has_user_code((tree, static))
        self._text_digest: str | None = None
        self._loaded_key: str | None = None
        self._executable: Callable[..., Any] | None = None
        self._load_lock, self._compile_lock = threading.Lock(), threading.Lock()

    def executable(self) -> Callable[..., Any]:
        if self._executable is None and not self._has_users_code:
            with self._load_lock:
                if self._executable is None and (loaded := self._load()):
                    self._executable = loaded
        return self._executable or self._compiled_in_place_of(None)

    def _compiled_in_place_of(self, old: Callable[..., Any] | None) -> Callable[..., Any]:
        """Compile, unless another thread just has. `old` is a stored program that failed."""
        with activity.compiling(), self._compile_lock:
            if self._executable is None or self._executable is old:
                if old and self._loaded_key:
                    disk.drop(self._loaded_key)
                self._executable = self._compile()
            return self._executable

    def _on_trial(self, loaded: Compiled) -> Callable[..., Any]:
        """Wrap a loaded program so that it is compiled afresh if its first call fails.

        A stored program that lacks its machine code loads, and fails only when it is called.
        """

        def trial(*leaves: object) -> object:
            if self._executable is not trial:
                return self.executable()(*leaves)
            try:
                answer = jax.block_until_ready(loaded(*leaves))
            except jax.errors.JaxRuntimeError:
                return self._compiled_in_place_of(trial)(*leaves)
            self._executable = loaded
            return answer

        return trial

    def _key(self, lowered: Lowered | None) -> str | None:
        """Return the key on disk, or None if it is not kept. A user's code needs `lowered`."""
        if not _is_storing():
            return None
        content: object = self._static
        if self._has_users_code:
            text = self._text_digest
            content = text and lowered and text + foreign.constants_digest(lowered)
        platform_version = self._device.client.platform_version
        return (
            f"{_environment()} {platform_version} {self._description} {content}"
            if content
            else None
        )

    def _load(self, lowered: Lowered | None = None) -> Callable[..., Any] | None:
        with suppress(Exception):
            if (key := self._key(lowered)) and (stored := disk.fetch(key)):
                uses_lapack, code, inputs, outputs = pickle.loads(stored)
                if uses_lapack:  # JAX binds LAPACK's symbols only when it first lowers a call
                    jax.jit(jax.lax.linalg.cholesky).lower(_matrix_on(self._device))
                loaded = serialize_executable.deserialize_and_load(
                    code,
                    inputs,
                    lowered.out_tree if lowered else outputs,
                    backend=self._device.client,
                    execution_devices=[self._device],
                )
                self._loaded_key = key
                return self._on_trial(loaded)
        return None

    def _store(self, lowered: Lowered, executable: Compiled) -> None:
        with suppress(Exception):  # not every backend can serialize
            code, inputs, outputs = serialize_executable.serialize(executable)
            # A user's classes are in no key, and may not pickle. Tracing gives them afresh.
            outputs = None if self._has_users_code else outputs
            # The key is taken now, as an array that was closed over may have been changed in place.
            if key := self._key(lowered):
                uses_lapack = "lapack" in lowered.as_text()
                disk.store(key, pickle.dumps((uses_lapack, code, inputs, outputs)))

    def lower(self, device: jax.Device) -> Lowered:
        """Trace and lower the function, over its stack of tasks if it has one."""
        trace_counts[self.name] += 1
        sharding = sharding_on(device)
        leaves = [jax.ShapeDtypeStruct(*shape, sharding=sharding) for shape in self._shapes]

        def flat(*leaves: jax.Array) -> object:
            given = jax.tree.unflatten(self._tree, leaves)
            return self._function(*(a.unpacked() if isinstance(a, Packed) else a for a in given))

        def whole(*leaves: jax.Array) -> object:
            if self._stacking == Stacking.IN_TURN:
                return _in_turn(flat, *leaves)
            return (jax.vmap(flat) if self._stacking == Stacking.SIDE_BY_SIDE else flat)(*leaves)

        if jax.config.values["jax_compilation_cache_dir"] and _is_storing():
            # What JAX's own cache returns cannot be stored again, so it must not know the program.
            whole.__name__ += uuid.uuid4().hex
        count = [jax.ShapeDtypeStruct((), np.int32, sharding=sharding)]
        is_in_turn = self._stacking == Stacking.IN_TURN
        return jax.jit(whole).lower(*(count if is_in_turn else []), *leaves)

    def _compile(self) -> Callable[..., Any]:
        # A user's code may itself wait for threads that compile.
        with nullcontext() if self._has_users_code else _tracing_lock:
            lowered, options = self.lower(self._device), None
        if self._has_users_code and _is_storing():
            self._text_digest = foreign.text_digest(lowered)  # reads the arguments' locations
            if not self._loaded_key and (loaded := self._load(lowered)):
                return loaded
        _strip_locations(lowered)
        if self._device.platform == "cpu":
            options = _CPU_OPTIONS | _known_options(self._device, self._is_narrow)
            options |= _UNOPTIMIZED_OPTIONS if self._unoptimized_code else {}
            if self._has_users_code:
                options = {key: options[key] for key in options.keys() - _BATCH_OPTIONS.keys()}
        # Ctrl-C reaches a thread that waits, but not one that compiles.
        prepare_for_threads()
        pool = ThreadPoolExecutor(1)
        compiling = pool.submit(lowered.compile, options)
        pool.shutdown(wait=False)
        executable = compiling.result()
        if _is_storing():
            self._store(lowered, executable)
        return executable


def _strip_locations(lowered: Lowered) -> None:
    """Strip a program's source locations, so that XLA alone names its instructions.

    XLA numbers JAX's `dynamic_slice` apart from its own `dynamic-slice`, and then spells both alike
    in machine code. Where two such numbers meet in a fusion, it calls the wrong one.
    """
    module: Any = lowered.compiler_ir()
    PassManager.parse("builtin.module(strip-debuginfo)", module.context).run(module.operation)


def _is_storing() -> bool:
    """Tell whether there is a disk cache, and the source on disk is still what was imported."""
    return bool(disk.cache_folder()) and identity.is_unchanged(_DEVICE_SOURCES)


def _in_turn(function: Callable[..., object], count: jax.Array, *stacks: jax.Array) -> object:
    """Apply a function to the first `count` tasks of a stack, one after another."""

    def one(index: jax.Array) -> tuple[object, None]:
        return function(*(stack[index] for stack in stacks)), None

    return stacked_and_summed(one, len(stacks[0]), count)[0]


@cache
def _known_options(device: jax.Device, is_narrow: bool) -> Options:
    """Return the compile options for this kind of program, less those that this XLA lacks."""
    nothing, known = jax.jit(lambda x: x).lower(_matrix_on(device)), {}
    for name, value in (_CODE_OPTIONS | (_NARROW_OPTIONS if is_narrow else _BATCH_OPTIONS)).items():
        with suppress(RuntimeError):
            nothing.compile({name: value})
            known[name] = value
    return known


_program = lru_cache(maxsize=48)(_Program)
_lookup_lock = threading.Lock()
#: Tracing holds the GIL. Programs that shared it would all reach the compiler late.
_tracing_lock = threading.RLock()


@cache
def _features() -> str:
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as info:
        return next(line for line in info if line.startswith(("flags", "Features")))
    return ""


def vector_lanes() -> int:
    """Return a count of float32 numbers that is sure to fill this processor's vectors."""
    return 8 if _features() and "avx512" not in _features() else 16


@cache
def _environment() -> str:
    """Describe all that machine code depends on besides the function and its shapes."""
    processor = platform.machine() + _features()  # homes are often shared
    versions = jax.__version__, jaxlib.__version__, metadata.version("optax")
    flags, python = os.environ.get("XLA_FLAGS"), platform.python_version()
    return repr((identity.code_digest(_DEVICE_SOURCES), processor, flags, versions, python))


def _configuration() -> str:
    """Describe JAX's options as they stand, whether the environment or `jax.config` set them."""
    require_float64()
    values = jax.config.values
    return repr([values[name] for name in _OPTIONS])


def require_float64() -> None:
    if not getattr(jax.config, "jax_enable_x64"):  # noqa: B009  (JAX adds it as it runs)
        raise InputError("jaxopf needs JAX's float64 mode, and jax_enable_x64 has been turned off.")
