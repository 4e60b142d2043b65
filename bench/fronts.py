"""A front with placed devices and switches, beside what `solve` finds for a sum of its terms.

python -m bench.fronts [--points 12] [--weights 0.4]
"""

import argparse

import jaxopf

STUDY = {
    "place": {
        "generator": {"count": 2, "pg_mw": [0, 2], "qg_mvar": [0, 1.5]},
        "compensator": {"count": 2, "range_mvar": [0, 1.2]},
    },
    "switches": {"branches": "all"},
}
TERMS = ["loss", "voltage_deviation"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=12)
    parser.add_argument("--weights", type=float, nargs="*", default=[0.4])
    options = parser.parse_args()
    front = jaxopf.pareto(jaxopf.load("feeder33", **STUDY), TERMS, points=options.points).table
    print(front[[*TERMS, "source"]].to_string(), flush=True)
    for weight in options.weights:
        problem = jaxopf.load("feeder33", objective=f"loss + {weight}*voltage_deviation", **STUDY)
        solved, values = jaxopf.solve(problem), front[TERMS].to_numpy()
        beaten = (values > [solved.metrics[term] * (1 + 1e-6) for term in TERMS]).all(1).sum()
        print(
            f"{problem.objective}: solve finds {solved.objective:.6f}, and the front's best is "
            f"{(values @ [1, weight]).min():.6f}. It dominates {beaten} of the front's points."
        )


if __name__ == "__main__":
    main()
