"""What holding Q limits costs on paper-11, against the same work without it, on one core.

python -m bench.held_q
"""

import os
import sys
from collections.abc import Callable

import numpy as np

import jaxopf
from bench.common import run, save, seconds
from bench.evaluate import candidates, good_solution

_TURNS = 7


def _medians(
    plain: Callable[[], object], held: Callable[[], object], turns: int
) -> dict[str, float]:
    """The first turn, which compiles, is left out."""
    times = [[seconds(work) for work in (plain, held)] for _ in range(1 + turns)][1:]
    own, other = np.median(times, axis=0)
    return {"plain_s": own, "held_s": other, "ratio": other / own}


def main() -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    problems, found = [jaxopf.load("paper-11", hold_q_limits=flag) for flag in (False, True)], {}
    for spread in ("near", "uniform"):
        x = candidates(problems[0], good_solution("paper-11").x, spread, 4096)
        calls = (lambda p=p, x=x: np.asarray(p.evaluate(x).fitness) for p in problems)
        found[f"evaluate, {spread}"] = _medians(*calls, _TURNS)
    command = [sys.executable, "-m", "jaxopf", "solve", "paper-11", "--runs", "30", "--no-refine"]
    found["30 searches"] = _medians(
        lambda: run(command, 1), lambda: run([*command, "--hold-q-limits"], 1), 3
    )
    for job, figures in found.items():
        print(job, {name: round(float(value), 4) for name, value in figures.items()})
    save("held-q", found)


if __name__ == "__main__":
    main()
