"""Compile every program for a Tesla T4 with no GPU present, and count a job's kernel launches.

    python -m bench.gpu_launches [--only count,others,periods] [--runs 30] [--generations 150]

The job runs on the CPU in the GPU's shapes, which tells how often each loop goes round. Each
program is also compiled for the T4, which tells the launches in each loop. Nothing here is a time.
It needs JAX's CUDA plugin, and uses private names of the JAX that `make gpu-launches` installs.
"""

import argparse
import os
import re
import traceback
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax

import jaxopf
from bench.common import save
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
_NO_LAUNCH = re.compile("parameter|get-tuple-element|tuple|bitcast|constant|opt-barrier|after-all")
_OUTSIDE = "outside loops"


def _t4() -> Any:
    from jax._src import xla_bridge

    xla_bridge._discover_and_register_pjrt_plugins()
    topology = xla_bridge._topology_factories["cuda"]("t4", target_config=_T4, topology="1x1x1")
    return topology._make_compile_only_devices()[0]


def launches(text: str) -> Counter[str]:
    """Return the launches of one call outside its named loops, and of one trip of each of those.

    A choice counts as its longest branch, and a loop's test as part of its trip.
    """
    parts = re.findall(r"^(ENTRY )?%?([\w.\-]+) \([^\n]*\{\n(.*?)^\}", text, re.S | re.M)
    lines, found = {name: body.splitlines() for _, name, body in parts}, Counter[str]()

    def called(line: str, key: str) -> list[int]:
        names = re.search(rf"{key}=(\{{.*?\}}|[%\w.\-]+)", line)[1]
        return [sum(map(of_line, lines[name])) for name in re.findall(r"[\w.\-]+", names)]

    def of_line(line: str) -> int:
        operation = re.search(r"[\])}] ([a-z][\w-]*)\(", line)[1]
        if operation == "while":
            if known := re.search(r'known_trip_count":\{"n":"(\d+)"', line):
                return int(known[1]) * called(line, "body")[0]
            name = re.findall(r"loop_[0-9a-f]{8}", line)[-1:] or ["a loop of XLA's own"]
            test = called(line, "condition")[0]
            found[name[0]] = max(found[name[0]], called(line, "body")[0] + test)
            return test
        if operation in ("conditional", "call"):
            return max(called(line, "to_apply" if operation == "call" else "branch_computations"))
        return not _NO_LAUNCH.fullmatch(operation)

    found[_OUTSIDE] = sum(map(of_line, lines[next(name for entry, name, _ in parts if entry)]))
    return found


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
        self.titles = {_OUTSIDE: _OUTSIDE}
        with _named_loops(None):
            lowered = program.lower(t4)
        self.launches = launches(lowered.compile({"xla_gpu_autotune_level": 0}).as_text())
        print(f"compiled {self.name} for a T4", flush=True)
        with _named_loops(self._count if counts_trips else None):
            self._run = program.lower(jax.devices("cpu")[0]).compile()

    def _count(self, name: str, title: str) -> None:
        self.trips[name] += 1
        self.titles[name] = title

    def __call__(self, *arguments: Any) -> Any:
        self.trips[_OUTSIDE] += 1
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
        yield programs


def _as_gpu() -> Hardware:
    return Hardware((jax.devices("cpu")[0],), memory_bytes=int(0.75 * _T4_BYTES))


def count(runs: int, generations: int) -> None:
    with _recording(counts_trips=True) as programs:
        problem = jaxopf.load("paper-11", device=_as_gpu())
        assert jaxopf.solve(problem, runs=runs, generations=generations).status == "optimal"
    rows = []
    for program in programs:
        assert "a loop of XLA's own" not in program.launches, "Its trips were not counted."
        rows += [
            (program.name, program.titles[name], program.trips[name], each)
            for name, each in program.launches.items()
            if program.trips[name]
        ]
    for name, title, trips, each in rows:
        print(f"{trips * each:>7,} = {trips:>5,} x {each:<5,} {name}: {title}")
    total, waits = sum(row[2] * row[3] for row in rows), sum(row[2] for row in rows)
    print(f"solve paper-11 --runs {runs}: {total:,} launches, and {waits:,} waits for the host")
    save("gpu-launches", {"launches": total, "waits": waits, "parts": rows})


def others() -> None:
    """The programs that such a solve does not need."""
    with _recording(counts_trips=False):
        problem = jaxopf.load("ieee30", device=_as_gpu())
        problem.evaluate(problem.upper)
        for outage in (None, np.arange(3)):
            jaxopf.power_flows(problem, outage=outage)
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
    parser.add_argument("--only", default="count,others,periods")
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--generations", type=int, default=150)
    options = parser.parse_args()
    os.environ["JAXOPF_CACHE"] = "off"
    jax.config.update("jax_platforms", "cpu")
    if "count" in options.only:
        count(options.runs, options.generations)
    if "others" in options.only:
        others()
    if "periods" in options.only:
        periods()


if __name__ == "__main__":
    main()
