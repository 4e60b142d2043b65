"""Spread work over every core or every GPU, one thread each. XLA runs outside the GIL."""

import os
import queue
import sys
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxopf.errors import InputError
from jaxopf.runtime import activity, compiler, versions
from jaxopf.runtime.compiler import Stacking

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_ASSUMED_GPU_BYTES = 4 * 2**30
#: What `auto` expects of a GPU. No GPU has been timed: these are modelled on the programs that XLA
#: compiles for a T4. Bandwidth bounds those, and grows about as a card's memory does, so a GPU does
#: the work of one core for each so many bytes that it offers.
_GPU_BYTES_PER_CORE = 3e9
#: The launches and waits of one batch, however little it holds; and what compiling one program
#: takes beyond a CPU's.
_GPU_ROUND_SECONDS, _GPU_COMPILE_SECONDS = 1e-3, 8.0
#: A CPU takes brief tasks so many to a call, if each has no more than so many bytes of input.
_BRIEF_TASKS, _BRIEF_TASK_BYTES = 16, 200_000

_rehearsed: set[int] = set()


class Workload(NamedTuple):
    """The size of a job, by which `auto` chooses. The cache has no say, so that a seed repeats."""

    #: Its time on one core, once compiled, and how many cores could share that.
    seconds: float = 0.0
    tasks: int = 1
    #: Batches that a GPU would take one after another, and programs that it would compile.
    rounds: float = 0.0
    programs: int = 0
    #: Its speed on a GPU, as a share of that on a small grid.
    efficiency: float = 1.0

    def gains_from(self, gpus: int, memory_bytes: int, cores: int) -> bool:
        """Tell whether the job should end sooner on the GPUs, compiling included."""
        speed = self.efficiency * min(gpus, self.tasks) * memory_bytes / _GPU_BYTES_PER_CORE
        fixed = self.rounds * _GPU_ROUND_SECONDS + self.programs * _GPU_COMPILE_SECONDS
        return self.seconds / speed + fixed < self.seconds / min(cores, self.tasks)


@dataclass(frozen=True)
class Lane:
    """One thread's access to one device."""

    device: jax.Device
    cancelled: threading.Event
    unoptimized_code: bool = False
    stacking: Stacking = Stacking.NONE
    #: How many tasks of its stack are real. The rest is padding.
    count: int = 1

    def call(
        self, function: Callable[..., Answer], *arguments: object, **static: Hashable
    ) -> Answer:
        """Run function(*arguments, **static) on the device, compiling it first if need be."""
        if self.cancelled.is_set():
            raise CancelledError
        program = compiler.compiled(
            function, self.device, arguments, static, self.stacking, self.unoptimized_code
        )
        count = [np.int32(self.count)] if self.stacking == Stacking.IN_TURN else []
        return program(*count, *jax.tree.leaves(arguments))

    def place(self, arguments: Item) -> Item:
        """Copy arguments to the device once, ahead of repeated calls."""
        return jax.device_put(arguments, self.device)


@dataclass(frozen=True)
class Hardware:
    """The CPU cores or the GPUs that a job runs on."""

    #: One entry for each thread: the CPU once for each core, or each GPU once.
    devices: tuple[jax.Device, ...]
    #: A GPU's memory, which sets how wide a batch is. None on a CPU, where narrow is faster.
    memory_bytes: int | None = None
    #: Whether a job has brief tasks by the thousand, which repay the larger program that takes
    #: several in a call. It is set for a whole job, so that no result depends on its batch.
    in_bulk: bool = False
    #: Whether a job's verdicts and refinements are too few to repay LLVM's optimizer. Its size
    #: alone decides that, and never the cache, so that a seed repeats exactly.
    unoptimized_code: bool = False

    @property
    def wide(self) -> bool:
        """Whether the devices are GPUs, which take wide batches."""
        return self.memory_bytes is not None

    def first_lane(self) -> Lane:
        return Lane(self.devices[0], threading.Event(), self.unoptimized_code)

    def width(self, bytes_each: int, most: int) -> int:
        """Return the power of two that fills up to half of the memory, capped near `most`."""
        fitting = max(1, (self.memory_bytes or 0) // (2 * bytes_each))
        return min(1 << (fitting.bit_length() - 1), 1 << (most - 1).bit_length())

    def compile_ahead(
        self,
        work: Callable[..., object],
        tasks: Sequence[tuple[object, ...]],
        bytes_each: int,
        brief: bool,
    ) -> None:
        """Rehearse `map` on a spare core, once for each shape, to compile what it will need."""
        if not (spare := (core_count() if self.wide else len(self.devices)) - 1):
            return
        tasks = tasks if self.wide else tasks[:1]
        leaves, tree = jax.tree.flatten(tasks[0])
        if (shape := hash((len(tasks), tree, *(leaf.shape for leaf in leaves)))) in _rehearsed:
            return
        _rehearsed.add(shape)

        def quietly() -> None:
            activity.mark_as_background()
            with _turns(spare), suppress(Exception):  # the real call will report it
                self.map(work, tasks, bytes_each, brief)

        compiler.prepare_for_threads()
        threading.Thread(target=quietly).start()

    def spread(self, work: Callable[[Lane, Item], Answer], items: Sequence[Item]) -> list[Answer]:
        """Do the items on all devices, and return the answers in order."""
        if len(self.devices) == 1 or len(items) <= 1:
            return [work(self.first_lane(), item) for item in items]
        cancelled = threading.Event()
        idle: queue.SimpleQueue[Lane] = queue.SimpleQueue()
        for device in self.devices:
            idle.put(Lane(device, cancelled, self.unoptimized_code))

        def on_idle_lane(item: Item) -> Answer:
            lane = idle.get()
            try:
                return work(lane, item)
            finally:
                idle.put(lane)

        compiler.prepare_for_threads()
        pool = ThreadPoolExecutor(len(self.devices))
        try:
            return list(pool.map(on_idle_lane, items))
        finally:
            cancelled.set()
            pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C does not wait for a compile

    def map(
        self,
        work: Callable[..., Answer],
        tasks: Sequence[tuple[object, ...]],
        bytes_each: int,
        brief: bool = False,
    ) -> list[Answer]:
        """Return work(lane, *task) for tasks of one shape, as NumPy pytrees.

        Tasks are stacked on a leading axis, and `lane.call` maps over it. A GPU takes as many side
        by side as suit its memory. A CPU core takes one at a time, so none waits for a slower one;
        `brief` ones, which cost little more than their call, it may take in turn within one call.
        """
        share = max(1, -(-len(tasks) // len(self.devices)))
        width, stacking = self.width(bytes_each, most=share), Stacking.SIDE_BY_SIDE
        if brief and self.in_bulk and not self.wide and _bytes(tasks[0]) <= _BRIEF_TASK_BYTES:
            width, stacking = _BRIEF_TASKS, Stacking.IN_TURN
        if width == 1:
            return self.spread(lambda lane, task: _to_host(work(lane, *task)), tasks)
        size = min(width, share)

        def work_on_stack(lane: Lane, start: int) -> list[Answer]:
            group = tasks[start : start + size]
            stack = jax.tree.map(lambda *parts: _stacked(parts, width), *group)
            answer = work(replace(lane, stacking=stacking, count=len(group)), *stack)
            leaves, tree = jax.tree.flatten(_to_host(answer))
            return [
                jax.tree.unflatten(tree, [leaf[row] for leaf in leaves])
                for row in range(len(group))
            ]

        stacks = self.spread(work_on_stack, range(0, len(tasks), size))
        return [answer for stack in stacks for answer in stack]


@cache
def _turns(spare_cores: int) -> threading.Semaphore:
    """Return the semaphore that allows one compile ahead for each spare core.

    More at once would delay the compile that is awaited, and end too soon. That compile ends in a
    few large kernels, for which it cannot use every core.
    """
    return threading.Semaphore(spare_cores)


def _bytes(task: tuple[object, ...]) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(task))


def _stacked(parts: tuple[np.ndarray, ...], width: int) -> np.ndarray:
    """Stack arrays on a new first axis, padded to `width` with the first."""
    stack = np.empty((width, *parts[0].shape), parts[0].dtype)
    stack[:] = parts[0]
    if any(part is not parts[0] for part in parts):
        stack[: len(parts)] = parts
    return stack


def _to_host(answer: Answer) -> Answer:
    return jax.tree.map(np.asarray, answer)


def core_count() -> int:
    """Return the cores that this process may use, or JAXOPF_THREADS."""
    if setting := os.environ.get("JAXOPF_THREADS"):
        if not (setting.isascii() and setting.isdigit() and 1 <= int(setting) <= 4096):
            raise InputError(f"JAXOPF_THREADS is {setting!r}; it must be a count from 1 to 4096.")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _cpu() -> jax.Device | None:
    """Return the CPU device, or None if JAX_PLATFORMS leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except (RuntimeError, AssertionError):
        return None


@cache
def local_gpus() -> list[jax.Device]:
    versions.warn_of_mismatched_plugin()
    try:
        return jax.local_devices() if jax.default_backend() == "gpu" else []
    except (RuntimeError, AssertionError) as error:  # the latter if it finds no platform at all
        cause = str(error) or f"JAX_PLATFORMS is '{os.environ.get('JAX_PLATFORMS', '')}'."
        raise InputError(f"JAX cannot start any device. {cause}") from None


def select(device: "str | Hardware", work: Workload | None = None) -> Hardware:
    """Resolve "auto", "cpu", "gpu" or "gpu:N". With no workload, "auto" takes any GPU."""
    if isinstance(device, Hardware):
        return device
    kind, _, index = str(device).lower().partition(":")
    if kind not in ("auto", "cpu", "gpu") or (index and (kind != "gpu" or not index.isdecimal())):
        raise InputError(f"Unknown device '{device}'. Choose from: auto, cpu, gpu, gpu:N.")
    gpus, cores = [] if kind == "cpu" else local_gpus(), core_count()
    gains = gpus and (work is None or work.gains_from(len(gpus), _memory_bytes(gpus), cores))
    if kind != "gpu" and not gains:
        if cpu := _cpu():
            versions.warn_if_slow()
            return Hardware((cpu,) * cores)
        if not gpus:
            raise InputError("JAX has no CPU device. Add 'cpu' to JAX_PLATFORMS, or unset it.")
    gpus = gpus[int(index) : int(index) + 1] if index else gpus
    if not gpus:
        raise InputError(
            f"JAX sees no device '{device}'. {how_to_get_a_gpu()}, or use --device cpu."
        )
    return Hardware(tuple(gpus), _memory_bytes(gpus))


def host() -> Hardware:
    """Return the CPU, or the GPUs if JAX has been told to show nothing else."""
    return select("auto", Workload())


def how_to_get_a_gpu() -> str:
    if sys.platform == "linux":
        return "Install jaxopf's 'cuda13' extra ('cuda' for a driver older than 580)"
    if sys.platform == "win32":
        return "JAX has no GPU build for Windows itself: run jaxopf under WSL2"
    return "JAX has a GPU build only for Linux: run jaxopf there"


def _memory_bytes(gpus: list[jax.Device]) -> int:
    return min((gpu.memory_stats() or {}).get("bytes_limit", _ASSUMED_GPU_BYTES) for gpu in gpus)


@cache
def _blas() -> ThreadpoolController:
    compiler.import_lapack()  # only a library that is loaded is found
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread: each core has its own task, and more would spin against them."""
    return _blas().limit(limits=1, user_api="blas")
