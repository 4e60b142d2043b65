"""The interior-point refiner beside IPOPT and PYPOWER, on one core, taking turns.

python -m bench.refine [--only grids,sweep,security,growth]
"""

import os
import sys
import tempfile
import time
from typing import Any

import numpy as np

import jaxopf
from bench.common import case_path, peak_memory_mb, run, run_jobs, seconds
from bench.jobs import runopf_seconds
from tests import oracle
from tests.references import PGLIB

_ROUNDS = 3
_SWEEP = """
import atexit, sys
from bench.common import peak_memory_mb
from jaxopf.cli.main import main
atexit.register(lambda: print(peak_memory_mb()))
main()
"""


def grids() -> dict[str, Any]:
    """All of a compiled `solve(generations=0)`, against IPOPT's time inside its solver."""
    from bench.ipopt import ipopt

    found = {}
    for name in ("1354_pegase", "2383wp_k", "2869_pegase"):
        path = PGLIB / f"pglib_opf_case{name}.m"
        problem, peer = jaxopf.load(path), ipopt(oracle.read_plain_case(path))
        result = jaxopf.solve(problem, generations=0)
        turns = [
            (seconds(lambda p=problem: jaxopf.solve(p, generations=0)), peer())
            for _ in range(_ROUNDS)
        ]
        assert result.status == "optimal" and all(theirs.success for _, theirs in turns)
        found[name] = {
            "jaxopf_s": np.median([ours for ours, _ in turns]),
            "ipopt_s": np.median([theirs.seconds for _, theirs in turns]),
            "ratio": np.median([theirs.seconds / ours for ours, theirs in turns]),
            "disagreement": abs(result.objective / turns[0][1].cost - 1),
        }
    return found


def sweep() -> dict[str, Any]:
    """Whole processes with a warm cache, against `runopf` for each row."""

    def process(rows: int) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            options = ["--load-scale", f"0.8:1.15:{rows}", "--generations", "0", "--out", folder]
            started = time.perf_counter()
            finished = run(
                [sys.executable, "-c", _SWEEP, "sweep", case_path("case118"), *options], 1
            )
            elapsed = time.perf_counter() - started
        assert finished.returncode == 0, finished.stderr
        return elapsed / rows, float(finished.stdout.splitlines()[-1])

    process(100)  # fills the cache: a smaller job would compile in haste, to other programs
    theirs = [runopf_seconds(scale) for scale in np.linspace(0.8, 1.15, 4)]
    ours = {rows: process(rows) for rows in (4000, 40_000)}
    theirs += [runopf_seconds(scale) for scale in np.linspace(0.8, 1.15, 4)]
    return {"runopf_s": np.mean(theirs)} | {
        f"{rows} rows": {"each_s": each, "ratio": np.mean(theirs) / each, "peak_mb": peak}
        for rows, (each, peak) in ours.items()
    }


def security() -> dict[str, Any]:
    """With the cache off. It needs only the released interface, so it can time another commit."""
    os.environ["JAXOPF_CACHE"] = "off"
    problem, results = jaxopf.load("ieee118", secure="all"), []
    first, compiled = (
        seconds(lambda: results.append(jaxopf.solve(problem, generations=0))) for _ in range(2)
    )
    found = results[-1].to_dict()["security"]
    return {
        "first_s": first,
        "compiled_s": compiled,
        "compiling_s": first - compiled,
        "iterations": int(results[-1].runs.iterations[0]),
        "violated": found["violated"],
        "insecurable": found["insecurable"],
        "peak_mb": peak_memory_mb(),
    }


def growth() -> dict[str, Any]:
    """Time and memory by size, smallest first, so that the peak is that of the latest grid."""
    found = {}
    for name in ("1354_pegase", "2869_pegase", "9241_pegase", "13659_pegase"):
        started = time.perf_counter()
        problem = jaxopf.load(PGLIB / f"pglib_opf_case{name}.m")
        loaded, result = time.perf_counter(), jaxopf.solve(problem, generations=0)
        found[name] = {
            "load_s": loaded - started,
            "first_s": time.perf_counter() - loaded,
            "compiled_s": seconds(lambda p=problem: jaxopf.solve(p, generations=0)),
            "iterations": int(result.runs.iterations[0]),
            "tables_s": seconds(result.to_dict),
            "peak_mb": peak_memory_mb(),
        }
    return found


if __name__ == "__main__":
    run_jobs("refine", __doc__, (grids, sweep, security, growth))
