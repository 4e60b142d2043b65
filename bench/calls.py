"""Direct calls on 118 buses beside lightsim2grid's NR_KLU, on one core, taking turns.

    python -m bench.calls [--only evaluate,flows] [--device gpu]

Every timed call of ours ends with its results read back to NumPy.
"""

import tempfile
from collections.abc import Callable
from operator import attrgetter
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxopf
from bench import peers
from bench.common import chosen_jobs, in_process, save, seconds
from bench.evaluate import candidates, generator_setpoints, good_solution

_TOTAL, _ROUNDS, _IN_A_ROW = 4096, 11, 20
#: For each size of call, how many make one turn.
_CALLS = {4096: 1, 30: 40, 1: 400}
_READS = {
    "the loss": ["loss_mw"],
    "one branch power": ["p_from_mw"],
    "all four": ["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"],
}


def _read(answer: Any) -> Any:
    return [np.asarray(part) for part in jax.tree.leaves(answer)]


def _race(ours: Callable[[], Any], theirs: Callable[[], Any], count: int) -> dict[str, float]:
    ours(), theirs()
    times = np.array([(seconds(ours), seconds(theirs)) for _ in range(_ROUNDS)]) / count * 1e6
    own, peer = np.median(times, axis=0).tolist()
    return {
        "jaxopf_us": own,
        "NR_KLU_us": peer,
        "ratio": float(np.median(times[:, 1] / times[:, 0])),
    }


def evaluate(device: str) -> dict[str, Any]:
    problem, solution = jaxopf.load("paper-11", device=device), good_solution("paper-11")
    case, found = peers.solved_case(solution), {}
    x = candidates(problem, solution.x, "near", _TOTAL)
    for size, calls in _CALLS.items():
        batches, peer = np.split(x[: size * calls], calls), peers.lightsim(case)
        setpoints = [generator_setpoints(case, batch) for batch in batches]
        found[f"calls of {size}"] = _race(
            lambda batches=batches: [_read(problem.evaluate(batch)) for batch in batches],
            lambda peer=peer, setpoints=setpoints: [peer(*pair) for pair in setpoints],
            size * calls,
        )
    return found


def flows(device: str) -> dict[str, Any]:
    """Both give voltages, and we every unit's power too. The peer has no branch powers."""
    solution = good_solution("paper-11")
    case = peers.solved_case(solution)
    factors = np.random.default_rng(0).uniform(0.8, 1.2, (_TOTAL, len(case["bus"])))
    pd_mw, qd_mvar = factors * case["bus"][:, 2], factors * case["bus"][:, 3]
    rows = np.arange(1, len(case["branch"]) + 1)
    loads, outages = peers.lightsim_loads(case), peers.lightsim_outages(case)
    with tempfile.TemporaryDirectory() as folder:
        solution.export(path := Path(folder) / "solved.m")
        grid = jaxopf.load(path, device=device)
    jobs = {
        "loads": (
            lambda: jaxopf.power_flows(grid, pd_mw=pd_mw, qd_mvar=qd_mvar),
            lambda: loads(pd_mw, qd_mvar),
        ),
        "outages": (lambda: jaxopf.power_flows(grid, outage=rows), outages),
    }
    found = {}
    for name, (ours, theirs) in jobs.items():
        solved, voltage = ours(), theirs()
        assert (solved.converged == (np.abs(voltage).min(1) > 0.5)).all()
        gap = np.abs(solved.vm_pu * np.exp(1j * np.deg2rad(solved.va_deg)) - voltage)
        assert np.nanmax(gap) < 1e-7, f"The answers for {name} differ by {np.nanmax(gap)}"
        found[name] = _race(lambda ours=ours: _read(ours()), theirs, len(voltage))
    ours, theirs = jobs["loads"]
    for label, names in _READS.items():
        found[f"loads, with {label}"] = _race(
            lambda names=names: _read(attrgetter("vm_pu", *names)(ours())), theirs, _TOTAL
        )
    # One such call takes a few milliseconds, and finds the caches as the other side left them.
    ours, theirs = jobs["outages"]
    found[f"outages, {_IN_A_ROW} calls in a row"] = _race(
        lambda: all(_read(ours()) for _ in range(_IN_A_ROW)),
        lambda: all(len(theirs()) for _ in range(_IN_A_ROW)),
        len(rows) * _IN_A_ROW,
    )
    return found


_JOBS = {job.__name__: job for job in (evaluate, flows)}


def main() -> None:
    options = chosen_jobs(__doc__, _JOBS)
    good_solution("paper-11")
    for name in options.only:
        found = in_process("bench.calls", "--child", name, "--device", options.device)
        for label, row in found.items():
            print(f"{name}, {label}:", {key: round(value, 2) for key, value in row.items()})
        save(f"calls-{name}", found)


if __name__ == "__main__":
    main()
