"""Spread work over every core or every GPU, one thread each. XLA runs outside the GIL."""

import os
import queue
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import jax
import numpy as np

from jaxopf.errors import InputError
from jaxopf.runtime import compiler

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_ASSUMED_GPU_BYTES = 4 * 2**30


@dataclass(frozen=True)
class Lane:
    """One thread's access to one device."""

    device: jax.Device
    cancelled: threading.Event
    batched: bool = False

    def call(
        self, function: Callable[..., Answer], *arguments: object, **static: Hashable
    ) -> Answer:
        if self.cancelled.is_set():
            raise CancelledError
        program = compiler.compiled(function, self.device, arguments, static, self.batched)
        return program(*jax.tree.leaves(arguments))

    def place(self, arguments: Item) -> Item:
        """Copy arguments to the device once, ahead of repeated calls."""
        return jax.device_put(arguments, self.device)


@dataclass(frozen=True)
class Hardware:
    #: One entry for each thread: the CPU once for each core, or each GPU once.
    devices: tuple[jax.Device, ...]
    #: A GPU's memory, which sets how wide a batch is. None on a CPU, where narrow is faster.
    memory_bytes: int | None = None

    @property
    def wide(self) -> bool:
        return self.memory_bytes is not None

    def width(self, bytes_each: int, most: int) -> int:
        """Return the power of two that fills up to half of the memory, capped near `most`."""
        fitting = max(1, (self.memory_bytes or 0) // (2 * bytes_each))
        return min(1 << (fitting.bit_length() - 1), 1 << (most - 1).bit_length())

    def compile_ahead(self, function: Callable[..., object], *arguments: object) -> None:
        """Use a spare core to compile a program that `map` will soon need."""

        def compile_quietly() -> None:
            with suppress(Exception):  # the real call will report it
                compiler.compiled(function, self.devices[0], arguments, {}, batched=False)

        if not self.wide and len(self.devices) > 1:
            threading.Thread(target=compile_quietly).start()

    def spread(self, work: Callable[[Lane, Item], Answer], items: Sequence[Item]) -> list[Answer]:
        """Do the items on all devices, and return the answers in order."""
        cancelled = threading.Event()
        if len(self.devices) == 1 or len(items) <= 1:
            return [work(Lane(self.devices[0], cancelled), item) for item in items]
        idle: queue.SimpleQueue[Lane] = queue.SimpleQueue()
        for device in self.devices:
            idle.put(Lane(device, cancelled))

        def on_idle_lane(item: Item) -> Answer:
            lane = idle.get()
            try:
                return work(lane, item)
            finally:
                idle.put(lane)

        with ThreadPoolExecutor(len(self.devices)) as pool:
            try:
                return list(pool.map(on_idle_lane, items))
            finally:
                cancelled.set()

    def map(
        self, work: Callable[..., Answer], tasks: Sequence[tuple[object, ...]], bytes_each: int
    ) -> list[Answer]:
        """Return work(lane, *task) for tasks of one shape, as NumPy pytrees.

        Tasks are stacked on a leading axis, as many as suit the device, and `lane.call` maps over
        that axis. A CPU core takes one task at a time, so no task waits for a slower one.
        """
        width = self.width(bytes_each, most=max(1, -(-len(tasks) // len(self.devices))))
        if width == 1:
            return self.spread(lambda lane, task: _to_host(work(lane, *task)), tasks)

        def work_on_stack(lane: Lane, start: int) -> list[Answer]:
            group = list(tasks[start : start + width])
            stack = jax.tree.map(
                lambda *parts: np.stack(parts), *group, *group[:1] * (width - len(group))
            )
            answers = _to_host(work(replace(lane, batched=True), *stack))
            return [jax.tree.map(lambda a, row=row: a[row], answers) for row in range(len(group))]

        stacks = self.spread(work_on_stack, range(0, len(tasks), width))
        return [answer for stack in stacks for answer in stack]


def _to_host(answer: Answer) -> Answer:
    return jax.tree.map(np.asarray, answer)


def core_count() -> int:
    """Return the cores that this process may use, or JAXOPF_THREADS."""
    if setting := os.environ.get("JAXOPF_THREADS"):
        if not (setting.isascii() and setting.isdigit() and 1 <= int(setting) <= 4096):
            raise InputError(f"JAXOPF_THREADS is {setting!r}; it must be a count from 1 to 4096.")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def select(device: "str | Hardware") -> Hardware:
    """Resolve "auto", "cpu", "gpu" or "gpu:N"."""
    if isinstance(device, Hardware):
        return device
    kind, _, index = str(device).lower().partition(":")
    if kind not in ("auto", "cpu", "gpu") or (index and (kind != "gpu" or not index.isdecimal())):
        raise InputError(f"Unknown device '{device}'. Choose from: auto, cpu, gpu, gpu:N.")
    if kind == "cpu" or (kind == "auto" and jax.default_backend() != "gpu"):
        return Hardware((jax.local_devices(backend="cpu")[0],) * core_count())
    gpus = jax.local_devices() if jax.default_backend() == "gpu" else []
    gpus = gpus[int(index) : int(index) + 1] if index else gpus
    if not gpus:
        raise InputError(
            f"JAX sees no device '{device}'. Install jaxopf's 'cuda' extra, or use --device cpu."
        )
    memory = min((gpu.memory_stats() or {}).get("bytes_limit", _ASSUMED_GPU_BYTES) for gpu in gpus)
    return Hardware(tuple(gpus), memory)
