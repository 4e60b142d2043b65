"""Time and memory of the 118-bus `problem.evaluate` by batch size and by cores.

python -m bench.scaling [--device gpu]
"""

import argparse
import json
import os

import numpy as np

import jaxopf
from bench import peers
from bench.common import in_process, peak_memory_mb, save, seconds
from bench.evaluate import candidates, generator_setpoints, good_solution

_SIZES = (50, 1000, 10_000, 100_000)
_ROUNDS = 5


def measure(count: int, device: str) -> dict[str, float]:
    problem, solution = jaxopf.load("paper-11", device=device), good_solution("paper-11")
    x = candidates(problem, solution.x, "near", count)
    problem.evaluate(x)
    memory = peak_memory_mb() - x.nbytes / 2**20
    case = peers.solved_case(solution)
    solve, setpoints = peers.lightsim(case), generator_setpoints(case, x[:10_000])
    ours, theirs = np.array(
        [
            (
                seconds(lambda: problem.evaluate(x)) / count,
                seconds(lambda: solve(*setpoints)) / len(setpoints[0]),
            )
            for _ in range(_ROUNDS)
        ]
    ).T
    return {
        "candidates": count,
        "cores": len(os.sched_getaffinity(0)),
        "microseconds": float(np.median(ours) * 1e6),
        "ratio_to_lightsim2grid_on_one_core": float(np.median(theirs / ours)),
        "peak_mb_beyond_input": memory,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(measure(options.child, options.device)))
        return
    jaxopf.load("paper-11", device=options.device).evaluate(
        np.tile(good_solution("paper-11").x, (64, 1))
    )
    rows = []
    for count in _SIZES:
        for cores in sorted({1, len(os.sched_getaffinity(0))}):
            rows.append(
                in_process(
                    "bench.scaling", "--child", count, "--device", options.device, cores=cores
                )
            )
            print(rows[-1], flush=True)
    save("scaling", rows)


if __name__ == "__main__":
    main()
