"""Time a search and a refinement in several environments, side by side, on one core.

    python -m bench.versions PYTHON ...

Ratios are to the last. A version of JAX can be right and still many times slower.
"""

import json
import statistics
import sys
import time

from bench.common import run, save

_JOBS = {
    "search": {"generations": 100, "refine": False},
    "refinement": {"generations": 0},
}


def measure() -> dict[str, str | float]:
    import jax

    import jaxopf

    problem, found = jaxopf.load("paper-11", device="cpu"), {}
    for job, settings in _JOBS.items():
        seconds = []
        for _ in range(22):
            started = time.perf_counter()
            jaxopf.solve(problem, **settings)
            seconds.append(time.perf_counter() - started)
        found[job] = statistics.median(seconds[1:])
    return {"jax": jax.__version__, **found}


def main(pythons: list[str]) -> None:
    rows = []
    for python in pythons:
        finished = run([python, "-m", "bench.versions"], cores=1)
        if finished.returncode:
            sys.exit(finished.stderr)
        rows.append(json.loads(finished.stdout))
    print("JAX       " + "".join(f"{job + ', ms':>16}{'ratio':>7}" for job in _JOBS))
    for row in rows:
        cells = (f"{1e3 * row[job]:16.1f}{row[job] / rows[-1][job]:7.2f}" for job in _JOBS)
        print(f"{row['jax']:10}" + "".join(cells))
    save("versions", rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        main(sys.argv[1:])
    else:
        print(json.dumps(measure()))
