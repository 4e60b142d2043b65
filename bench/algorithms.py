"""The built-in algorithms on the built-in studies.

    python -m bench.algorithms [--only all,long,itself,table,held,diagonal] [--device gpu]

all    every algorithm, 30 runs of 30,000 evaluations on ieee30, as a process with the cache off
long   lshade and cmaes on paper-11 at 300,000 evaluations
itself how often Rao-3 is found to differ from itself, over 200 seeds
table  the manual's table
held   the same on 57 and 118 buses, with Q limits held
diagonal  sepcmaes on paper-11 with Q limits held, at 7,500 and 30,000 evaluations
"""

import os
import sys
import tempfile
from functools import partial
from typing import Any

import jaxopf
from bench.common import RESULTS, chosen_jobs, run, save, seconds
from jaxopf.io.cases.catalog import built_in_studies

_TABLE_RUNS, _LONG_RUNS = 5, 11
_HELD_STUDIES = ("ieee57", "ieee118", "orpd57", *(f"paper-{number}" for number in range(7, 12)))


def _median_gaps(comparison: Any) -> dict[str, dict[str, float]]:
    gaps = comparison.statistics.pivot(index="case", columns="algorithm", values="median_gap")
    return gaps.to_dict("index")


def every(device: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxopf", "compare", "ieee30", "--algorithms", "all"]
        command += ["--evaluations", "30000", "--out", folder, "--device", device]
        elapsed = seconds(
            lambda: run(command, len(os.sched_getaffinity(0)), "off").check_returncode()
        )
        return {"seconds": elapsed, "median_gap": _median_gaps(jaxopf.load_result(folder))}


def long(device: str) -> dict[str, Any]:
    gaps = {}
    for ranking, names in (("penalty", ["lshade", "cmaes"]), ("epsilon", ["lshade"])):
        problem = jaxopf.load("paper-11", search={"ranking": ranking}, device=device)
        found = jaxopf.compare(problem, names, evaluations=300_000, runs=_LONG_RUNS)
        gaps[ranking] = _median_gaps(found) | {"feasible": found.runs.feasible.mean()}
    return gaps


def itself(device: str) -> dict[str, Any]:
    problem, twins = jaxopf.load("ieee30", device=device), {"a": "rao3", "b": "rao3"}
    found = [jaxopf.compare(problem, twins, evaluations=800, runs=20, seed=k) for k in range(200)]
    return {"rejected": sum(each.tests.better[0] != "neither" for each in found) / len(found)}


def _cell(gap: float) -> str:
    return f"{gap:.0e}".replace("e-0", "e-").replace("nan", "-") if gap else "0"


def diagonal(device: str) -> dict[str, Any]:
    problem, found = jaxopf.load("paper-11", hold_q_limits=True, device=device), {}
    for budget in (7_500, 30_000):
        runs = jaxopf.compare(problem, ["sepcmaes"], evaluations=budget, seed=2026).runs
        found[str(budget)] = {"feasible": runs.feasible.mean(), **runs.gap.agg(["median", "max"])}
    return found


def table(device: str, held: bool = False) -> dict[str, Any]:
    """It resumes in its folder."""
    studies = _HELD_STUDIES if held else built_in_studies()
    problems = [jaxopf.load(name, hold_q_limits=held, device=device) for name in studies]
    problems = [problem for problem in problems if (problem.lower < problem.upper).any()]
    options = {"evaluations": 15_000, "runs": _TABLE_RUNS, "population": 50, "progress": True}
    found = jaxopf.compare(problems, "all", **options, out=RESULTS / f"algorithms{'-held' * held}")
    gaps, names = _median_gaps(found), list(found.runs.algorithm.unique())
    print(
        "| study |",
        " | ".join(f"`{name}`" for name in names),
        "|\n" + "|---" * (1 + len(names)) + "|",
    )
    for case in found.optima:
        print(f"| `{case}` |", " | ".join(_cell(gaps[case][name]) for name in names), "|")
    return {"median_gap": gaps, "ranks": found.to_dict()["ranks"][-len(names) :]}


_JOBS = {"all": every, "long": long, "itself": itself, "table": table}
_JOBS |= {"held": partial(table, held=True), "diagonal": diagonal}


def main() -> None:
    options = chosen_jobs(__doc__, _JOBS)
    for name in options.only:
        found = _JOBS[name](options.device)
        print(name, found, flush=True)
        save(f"algorithms-{name}", found)


if __name__ == "__main__":
    main()
