"""How often, and how fast, `solve` matches the field's other benchmarks, confirmed by PYPOWER.

python -m bench.benchmarks [--seeds 10] [--only facts30,feeder69-dg]

The first seed's time includes whatever is still to compile.
"""

import argparse
import tempfile
import time
from pathlib import Path

import jaxopf
from bench.common import save
from tests.oracle import worst_excess_of_export

_DEVIATION = "voltage_deviation"
#: Study, objective, runs, and the best feasible value published or known, to its last digit.
_REFERENCES = (
    ("windsolar30", None, 5, "782.2775"),
    ("windsolar30-tax", None, 5, "811.0008"),
    ("facts30", None, 5, "807.016629"),
    ("facts30", "cost + 100*loss", 5, "1104.31376"),
    ("orpd30", None, 1, "4.861164"),
    ("orpd30", _DEVIATION, 1, "0.087241"),
    ("orpd30-steps", None, 1, "4.412766"),
    ("orpd30-steps", _DEVIATION, 1, "0.090801"),
    ("orpd57", None, 1, "23.302228"),
    ("orpd57", _DEVIATION, 1, "0.595634"),
    ("orpd57-steps", None, 1, "18.400044"),
    ("orpd57-steps", _DEVIATION, 1, "0.626317"),
    ("feeder33-dg", None, 1, "0.0714572"),
    ("feeder33-pf", None, 1, "0.012592045"),
    ("feeder33-banks", None, 1, "26742.854"),
    ("feeder33-switches", None, 1, "0.1395514"),
    ("feeder69-dg", None, 1, "0.0694260"),
    ("feeder33-statcom", None, 1, "98497.9003"),
    ("feeder33-sun", None, 1, "1.246236"),
    ("feeder33-charging", None, 1, "1.438711"),
)


def _holds_in_pypower(result: jaxopf.Result) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        result.export(Path(folder) / "solved.m")  # or a case for each period
        return result.feasible and max(map(worst_excess_of_export, Path(folder).iterdir())) < 1e-6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only")
    options, rows = parser.parse_args(), []
    for name, objective, runs, reference in _REFERENCES:
        if options.only and name not in options.only.split(","):
            continue
        problem, results, seconds = jaxopf.load(name, objective=objective), [], []
        for seed in range(options.seeds):
            started = time.perf_counter()
            results.append(jaxopf.solve(problem, runs=runs, seed=seed))
            seconds.append(round(time.perf_counter() - started, 1))
        most = float(reference + "5")
        row = {"study": name, "objective": problem.objective, "reference": reference}
        row["matched"] = sum(r.objective <= most and _holds_in_pypower(r) for r in results)
        row["worst"] = max(result.objective for result in results)
        row["best_search"] = min(r.to_dict()["statistics"]["search"]["best"] for r in results)
        rows.append(row | {"seconds": seconds})
        print(rows[-1], flush=True)
    save("benchmarks", rows)


if __name__ == "__main__":
    main()
