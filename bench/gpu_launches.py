"""Compile every program for a Tesla T4 with no GPU present, and count what it would do there.

    python -m bench.gpu_launches [--only job,calls,memory,others,periods] [--runs 30]

A job runs on the CPU in the GPU's form, which tells how often each loop goes round. Each program is
also compiled for the T4, which tells each loop's launches, waits for the host, bytes moved and
float64 operations. Nothing here is a time.
It needs JAX's CUDA plugin, and uses private names of the JAX that `make gpu-launches` installs.
"""

import argparse
import os
import traceback
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax

import jaxopf
from bench.common import case_path, save
from bench.hlo_costs import COSTS, OUTSIDE, UNNAMED, costs
from jaxopf.engine.problem import study_of
from jaxopf.runtime import compiler
from jaxopf.runtime.hardware import Hardware

_T4_BYTES = 15_600_000_000
_T4 = f"""platform_name: "CUDA" device_description_str: "Tesla T4"
dnn_version_info {{ major: 9 minor: 8 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 7 minor: 5 }} core_count: 40 fpus_per_core: 64
  clock_rate_ghz: 1.59 threads_per_warp: 32 threads_per_block_limit: 1024
  threads_per_core_limit: 1024 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 65536 shared_memory_per_core: 65536
  l2_cache_size: 4194304 memory_bandwidth: 320000000000 device_memory_size: {_T4_BYTES}
}}"""
_T4_OPTIONS = {"xla_gpu_autotune_level": 0}
_BATCH = 4096


def _t4() -> Any:
    from jax._src import xla_bridge

    xla_bridge._discover_and_register_pjrt_plugins()
    topology = xla_bridge._topology_factories["cuda"]("t4", target_config=_T4, topology="1x1x1")
    return topology._make_compile_only_devices()[0]


@contextmanager
def _named_loops(on_trip: Callable[[str, str], None] | None) -> Iterator[None]:
    """Name each loop after the lines that lead to it, alike in every trace."""

    def naming(loop: Callable[..., Any], body_at: int) -> Callable[..., Any]:
        def named(*arguments: Any) -> Any:
            frames = [f for f in traceback.extract_stack() if f"jaxopf{os.sep}" in f.filename]
            path = [f"{f.name}:{f.lineno}" for f in frames]
            path = path[[f.name for f in frames].index("flat") :]
            name, body = f"loop_{zlib.crc32(repr(path).encode()):08x}", arguments[body_at]
            title = " > ".join(f.name for f in frames[-2:])

            def counted(*state: Any) -> Any:
                if on_trip:
                    jax.debug.callback(lambda: on_trip(name, title))
                return body(*state)

            with jax.named_scope(name):
                return loop(*arguments[:body_at], counted, *arguments[body_at + 1 :])

        return named

    patched = {"while_loop": naming(lax.while_loop, 1), "fori_loop": naming(lax.fori_loop, 2)}
    with mock.patch.multiple(lax, **patched):
        yield


class _Recorded:
    """Stands in for a compiled program."""

    def __init__(self, program: Any, t4: Any, counts_trips: bool) -> None:
        self.name, self.trips = program.name.rpartition(".")[2], Counter[str]()
        self.titles = {OUTSIDE: OUTSIDE}
        with _named_loops(None):
            lowered = program.lower(t4)
        self.compiled = lowered.compile(_T4_OPTIONS)
        self.costs = costs(self.compiled.as_text())
        print(f"compiled {self.name} for a T4", flush=True)
        with _named_loops(self._count if counts_trips else None):
            self._run = program.lower(jax.devices("cpu")[0]).compile(compiler._CPU_OPTIONS)

    def _count(self, name: str, title: str) -> None:
        self.trips[name] += 1
        self.titles[name] = title

    def __call__(self, *arguments: Any) -> Any:
        self.trips[OUTSIDE] += 1
        return jax.block_until_ready(self._run(*arguments))


@contextmanager
def _recording(counts_trips: bool) -> Iterator[list[_Recorded]]:
    programs, t4 = [], _t4()

    def record(program: Any) -> _Recorded:
        programs.append(_Recorded(program, t4, counts_trips))
        return programs[-1]

    with (
        mock.patch.object(compiler._Program, "_compile", record),
        mock.patch.object(Hardware, "compile_ahead", lambda *_, **__: None),
    ):
        compiler._program.cache_clear()
        yield programs


def _as_gpu() -> Hardware:
    return Hardware((jax.devices("cpu")[0],), memory_bytes=int(0.75 * _T4_BYTES))


def _totals(title: str, programs: list[_Recorded], each: int = 1) -> dict[str, float]:
    """Print the costs of every loop, and their sums. Bytes and operations are over `each`."""
    total, scale = np.zeros(len(COSTS)), np.array([1, 1, each, each])
    print(*(f"{name:>15}" for name in ("trips", *COSTS)))
    for program in programs:
        assert UNNAMED not in program.costs, "Its trips were not counted."
        for name, cost in program.costs.items():
            if trips := program.trips[name]:
                total += (row := trips * cost / scale)
                print(*(f"{n:15,.0f}" for n in (trips, *row)), program.name, program.titles[name])
    print(f"{'':15}", *(f"{n:15,.0f}" for n in total), title.upper(), flush=True)
    return dict(zip(COSTS, total.tolist(), strict=True))


def job(runs: int) -> None:
    found = {}
    for holds in (False, True):
        with _recording(counts_trips=True) as programs:
            problem = jaxopf.load("paper-11", device=_as_gpu(), hold_q_limits=holds)
            assert jaxopf.solve(problem, runs=runs).status == "optimal"
        title = f"solve paper-11 --runs {runs}" + (" --hold-q-limits" if holds else "")
        found[title] = _totals(title, programs)
    save("gpu-launches-job", found)


def _near(name: str, count: int, **study: Any) -> Callable[[], object]:
    """Within a tenth of each range from the optimum."""
    problem, centre = jaxopf.load(name, device=_as_gpu(), **study), _optimum(name)
    steps = np.random.default_rng(0).uniform(-0.1, 0.1, (count, len(centre)))
    x = (centre + steps * (problem.upper - problem.lower)).clip(problem.lower, problem.upper)
    return partial(problem.evaluate, x)


@cache
def _optimum(name: str) -> np.ndarray:
    return jaxopf.solve(jaxopf.load(name, device="cpu"), generations=0).x


def calls(only: list[str]) -> None:
    """Direct calls, anchor included. Bytes and operations are for each power flow."""
    grid, rows = jaxopf.load("paper-11", device=_as_gpu()), np.arange(_BATCH) % 187
    work = {
        "near": lambda: _near("paper-11", _BATCH),
        "held": lambda: _near("paper-11", _BATCH, hold_q_limits=True),
        "periods": lambda: _near("ieee30-day", _BATCH // 32),
        "outages": lambda: partial(jaxopf.power_flows, grid, outage=rows),
    }
    found = {}
    for name in only or work:
        call = work[name]()
        with _recording(counts_trips=True) as programs:
            call()
        found[name] = _totals(name, programs, _BATCH // 32 * 24 if name == "periods" else _BATCH)
    save("gpu-launches-calls", found)


class _Allocated(Exception):
    """Ends a job once its largest program is compiled, with the bytes that XLA gives that."""


def _allocated(work: Callable[[], object], names: tuple[str, ...]) -> tuple[int, int]:
    """Return the last estimate that set a width, and what the first such program then takes."""
    t4, width, compile_here, estimates = _t4(), Hardware.width, compiler._Program._compile, []

    def estimating(hardware: Hardware, bytes_each: int, most: int) -> int:
        estimates.append(bytes_each * (found := width(hardware, bytes_each, most)))
        return found

    def compiling(program: Any) -> Any:
        if not program.name.endswith(names):
            return compile_here(program)
        used = program.lower(t4).compile(_T4_OPTIONS).memory_analysis()
        kinds = "temp", "argument", "output"
        raise _Allocated(sum(getattr(used, f"{kind}_size_in_bytes") for kind in kinds))

    with (
        mock.patch.object(compiler._Program, "_compile", compiling),
        mock.patch.multiple(Hardware, width=estimating, compile_ahead=lambda *_, **__: None),
    ):
        try:
            work()
        except _Allocated as stop:
            return estimates[-1], stop.args[0]
    raise AssertionError(f"None of {names} was compiled.")


def memory() -> None:
    """The estimate that sizes a full tile or stack, against what XLA allocates for it."""

    def load(name: str, **study: Any) -> Any:
        return jaxopf.load(case_path(name), device=_as_gpu(), **study)

    def evaluate(name: str, **study: Any) -> None:
        problem = load(name, **study)
        tile = study_of(problem).tiling(_as_gpu()).tile
        problem.evaluate(np.broadcast_to(problem.upper, (tile, len(problem.upper))))

    def outages(name: str, holds: bool) -> None:
        jaxopf.power_flows(load(name), outage=np.zeros(_BATCH), hold_q_limits=holds)

    def solve(name: str, **settings: Any) -> None:
        jaxopf.solve(load(name), runs=32, **settings)

    tiles, large = ("score_near", "solve_near"), "case9241pegase"
    work = {
        "118 buses": (partial(evaluate, "paper-11"), tiles),
        "a feeder's switches": (partial(evaluate, "feeder33-switches"), tiles),
        "a day of 30 buses": (partial(evaluate, "ieee30-day"), tiles),
        "9,241 buses": (partial(evaluate, large), tiles),
        "the same, Q held": (partial(evaluate, large, hold_q_limits=True), tiles),
        "their outages": (partial(outages, large, False), tiles),
        "their outages, Q held": (partial(outages, large, True), tiles),
        "searches on 300 buses": (partial(solve, "case300", population=8), ("advance_search",)),
        "searches on 9,241": (partial(solve, large, generations=1), ("advance_search",)),
        "their verdicts": (partial(solve, large, generations=0), ("judge",)),
    }
    found = {}
    for name, (job, programs) in work.items():
        found[name] = estimate, used = _allocated(job, programs)
        print(f"{name}: {estimate / 1e9:.3f} GB estimated, {used / 1e9:.3f} allocated", flush=True)
    save("gpu-launches-memory", found)
    assert all(estimate >= used for estimate, used in found.values()), "An estimate is too low."


def others() -> None:
    """The programs that such a solve does not need."""
    with _recording(counts_trips=False):
        problem = jaxopf.load("ieee30", device=_as_gpu())
        problem.evaluate(problem.upper)
        for outage in (None, np.arange(3)):
            jaxopf.power_flows(problem, outage=outage)
        problem.simulate(problem.upper, problem.pd_mw)
        jaxopf.power_flow("ieee30", uncertainty={"load_std": 0.05}, device=_as_gpu())
        jaxopf.pareto(problem, points=3, generations=2, refine=False)
        jaxopf.solve(problem, generations=0, refine="adam", refine_steps=2)
        for study in ({"objective": "l_index"}, {"secure": [1]}):  # the dense and coupled steps
            jaxopf.solve(jaxopf.load("ieee30", device=_as_gpu(), **study), generations=2)


def periods() -> None:
    with _recording(counts_trips=False):
        problem = jaxopf.load("ieee30-day", device=_as_gpu())
        assert jaxopf.solve(problem, generations=2).status == "optimal"
        jaxopf.pareto(problem, algorithm="nsga2", points=3, generations=2, refine=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="job,calls,memory,others,periods")
    parser.add_argument("--calls", nargs="*", default=[])
    parser.add_argument("--runs", type=int, default=30)
    options = parser.parse_args()
    os.environ["JAXOPF_CACHE"] = "off"
    jax.config.update("jax_platforms", "cpu")
    parts = {"job": partial(job, options.runs), "calls": partial(calls, options.calls)}
    for name in options.only.split(","):
        (parts | {"memory": memory, "others": others, "periods": periods})[name]()


if __name__ == "__main__":
    main()
