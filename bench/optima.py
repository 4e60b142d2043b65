"""How often, and how closely, each refiner reaches the best known optimum of the built-in studies.

python -m bench.optima [--seeds 30] [--studies paper-1,paper-11] [--adam]
"""

import argparse

import numpy as np

import jaxopf
from bench.common import save
from tests.references import OPTIMA


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--studies", default=",".join(OPTIMA))
    parser.add_argument("--adam", action="store_true")
    options = parser.parse_args()
    rows = []
    for name in options.studies.split(","):
        problem, optimum = jaxopf.load(name), OPTIMA[name]
        results = [jaxopf.solve(problem, seed=seed) for seed in range(options.seeds)]
        gaps = np.array([abs(r.objective / optimum - 1) if r.feasible else np.inf for r in results])
        rows.append(
            {"study": name, "within_1e-6": int((gaps < 1e-6).sum()), "worst_gap": float(gaps.max())}
        )
        if options.adam:
            adam = jaxopf.solve(problem, refine="adam", runs=4).runs
            rows[-1]["adam_feasible_of_4"] = int(adam.feasible.sum())
            rows[-1]["adam_worst_gap"] = float((adam.objective / optimum - 1).max())
        print(rows[-1], flush=True)
    save("optima", rows)


if __name__ == "__main__":
    main()
