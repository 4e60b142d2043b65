"""`problem.evaluate` beside other batch power flows, on one core, taking turns.

    python -m bench.evaluate [--cases paper-11,case300] [--peers lightsim2grid,p3s] [--device gpu]

lightsim2grid cannot vary taps within a batch, so the shared candidates vary P and voltage only.
"jaxopf, all controls" also varies the taps and compensators.
"""

import argparse
import json
from importlib.util import find_spec
from typing import Any

import numpy as np

import jaxopf
from bench import peers
from bench.common import RESULTS, case_path, in_process, peak_memory_mb, save, seconds

CASES = "ieee30,ieee57,paper-11,case300,case1354pegase,case2869pegase"
PEERS = ("lightsim2grid", "p3s", "pandapower", "PYPOWER")
_ROUNDS, _SLOW_PEER_CANDIDATES, _TUNING_CANDIDATES = 7, 8, 128


def good_solution(name: str) -> Any:
    folder = RESULTS / "solutions" / name
    if not folder.exists():
        jaxopf.solve(case_path(name), generations=0).save(folder)
    return jaxopf.load_result(folder)


def candidates(problem: Any, centre: np.ndarray, spread: str, count: int) -> np.ndarray:
    x = np.random.default_rng(0).uniform(size=(count, len(centre)))
    x *= (problem.upper - problem.lower) * (0.2 if spread == "near" else 1)
    x += centre - 0.1 * (problem.upper - problem.lower) if spread == "near" else problem.lower
    return x.clip(problem.lower, problem.upper, out=x)


def generator_setpoints(case: dict[str, Any], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """These cases have one running unit on each generator bus."""
    units = len(case["gen"])
    slack = int((case["bus"][case["gen"][:, 0].astype(int), 1] == 3).argmax())
    pg_mw = np.insert(x[:, : units - 1] * case["baseMVA"], slack, case["gen"][slack, 1], axis=1)
    return pg_mw, np.ascontiguousarray(x[:, units - 1 : 2 * units - 1])


def best_lightsim(case: dict[str, Any], pg_mw: np.ndarray, vg_pu: np.ndarray) -> str:
    """Return the fastest setting among those that converge as often as any."""
    sample = pg_mw[:_TUNING_CANDIDATES], vg_pu[:_TUNING_CANDIDATES]
    scores = {}
    for label, setting in peers.LIGHTSIM_SETTINGS.items():
        solve = peers.lightsim(case, *setting)
        failures = (solve(*sample)[:, 0] == 0).sum()
        scores[label] = failures, min(seconds(lambda solve=solve: solve(*sample)) for _ in range(3))
    return min(scores, key=scores.__getitem__)


def measure(name: str, device: str, chosen: list[str], count: int) -> list[dict[str, Any]]:
    problem, solution = jaxopf.load(case_path(name), device=device), good_solution(name)
    case, rows = peers.solved_case(solution), []
    count = count or (4096 if len(case["bus"]) < 1000 else 1024)
    first_call = seconds(lambda: problem.evaluate(np.tile(solution.x, (64, 1))))
    problem.evaluate(candidates(problem, solution.x, "near", count))
    facts = {
        "case": name,
        "buses": len(case["bus"]),
        "compile_s": first_call,
        "peak_mb": peak_memory_mb(),
    }
    for spread in ("near", "uniform"):
        size = count if spread == "near" or len(case["bus"]) < 200 else min(count, 128)
        everything = candidates(problem, solution.x, spread, size)
        x = np.where(np.arange(len(solution.x)) < 2 * len(case["gen"]) - 1, everything, solution.x)
        rows.append(
            facts
            | {"candidates": spread, "count": size}
            | _take_turns(problem, case, x, everything, chosen)
        )
    return rows


def _solvers(
    case: dict[str, Any], chosen: list[str], best: str | None, count: int
) -> dict[str, tuple[peers.Solver, int]]:
    """Each with the number of candidates that it is timed on."""
    found, few = {}, min(count, _SLOW_PEER_CANDIDATES)
    if best:
        found["lightsim2grid NR_KLU"] = peers.lightsim(case), count
        found["lightsim2grid best"] = peers.lightsim(case, *peers.LIGHTSIM_SETTINGS[best]), count
    for name, build, own in (
        ("p3s", peers.p3s, count),
        ("pandapower", peers.pandapower, few),
        ("PYPOWER", peers.pypower, few),
    ):
        if name in chosen:
            found[name] = build(case), own
    return found


def _take_turns(
    problem: Any, case: dict[str, Any], x: np.ndarray, everything: np.ndarray, chosen: list[str]
) -> dict[str, Any]:
    pg_mw, vg_pu = generator_setpoints(case, x)
    best = best_lightsim(case, pg_mw, vg_pu) if "lightsim2grid" in chosen else None
    solvers = _solvers(case, chosen, best, len(x))
    ours, disagreement = np.asarray(problem.evaluate(x).objective), {}
    jobs = {
        "jaxopf": (lambda: problem.evaluate(x), len(x)),
        "jaxopf, all controls": (lambda: problem.evaluate(everything), len(x)),
    }
    for label, (solve, count) in solvers.items():
        jobs[label] = (lambda solve=solve, count=count: solve(pg_mw[:count], vg_pu[:count]), count)
        voltage = jobs[label][0]()
        both = np.isfinite(ours[:count]) & (np.abs(voltage).min(1) > 0.5)
        disagreement[label] = float(
            np.abs(peers.cost(case, pg_mw, voltage) / ours[:count] - 1)[both].max(initial=0)
        )
    times = [
        {label: seconds(job) / count * 1e6 for label, (job, count) in jobs.items()}
        for _ in range(_ROUNDS)
    ]
    ratio = {
        label: float(np.median([t[label] / t["jaxopf, all controls"] for t in times]))
        for label in solvers
    }
    return {
        "converged": float(np.isfinite(ours).mean()),
        "lightsim2grid_best": best,
        "microseconds": {label: float(np.median([t[label] for t in times])) for label in jobs},
        "ratio": ratio,
        "best_peer": min(ratio, key=ratio.__getitem__),
        "ratio_to_best_peer": min(ratio.values()),
        "cost_disagreement": disagreement,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", default=CASES)
    installed = ",".join(name for name in PEERS if find_spec(name.lower()))
    parser.add_argument("--peers", default=installed, help=f"Some of {','.join(PEERS)}.")
    parser.add_argument("--count", type=int, default=0, help="Candidates in a batch.")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    chosen = options.peers.split(",")
    if not set(chosen) <= set(PEERS):
        parser.error(f"--peers takes some of {','.join(PEERS)}")
    if options.child:
        print(json.dumps(measure(options.child, options.device, chosen, options.count)))
        return
    rows = []
    flags = "--device", options.device, "--peers", options.peers, "--count", options.count
    for name in options.cases.split(","):
        good_solution(name)
        for row in in_process("bench.evaluate", "--child", name, *flags, cache="off"):
            rows.append(row)
            ratios = ", ".join(f"{label} {ratio:.1f}x" for label, ratio in row["ratio"].items())
            each = row["microseconds"]["jaxopf, all controls"]
            best = f"best peer {row['ratio_to_best_peer']:.1f}x ({row['best_peer']})"
            print(f"{name} {row['candidates']}: {each:.1f} us; {best}; {ratios}", flush=True)
    save("evaluate", rows)
    if wrong := [
        (r["case"], peer)
        for r in rows
        for peer, gap in r["cost_disagreement"].items()
        if gap > 1e-6
    ]:
        raise SystemExit(f"The answers disagree: {wrong}")


if __name__ == "__main__":
    main()
