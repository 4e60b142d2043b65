"""`solve` on PGLib-OPF, against its published optima and PYPOWER's power flow.

python -m bench.pglib [--max-buses 300] [--conditions typ,api,sad] [--generations 0]
"""

import argparse
import re
import tempfile
import time
import warnings
from pathlib import Path

import jaxopf
from bench.common import save
from tests.oracle import worst_excess_of_export
from tests.references import PGLIB

_ROW = re.compile(r"\| (pglib_opf_\w+) \| (\d+) \| \d+ \| \S+ \| (\S+) \|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--min-buses", type=int, default=0)
    parser.add_argument("--max-buses", type=int, default=300)
    parser.add_argument("--conditions", default="typ")
    parser.add_argument("--generations", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = []
    cases = _ROW.findall((PGLIB / "BASELINE.md").read_text())
    for name, buses, published in sorted(cases, key=lambda case: (int(case[1]), case[0])):
        condition = name.partition("__")[2]
        if (
            not options.min_buses <= int(buses) <= options.max_buses
            or (condition or "typ") not in options.conditions
        ):
            continue
        started = time.perf_counter()
        problem = jaxopf.load(PGLIB / condition / f"{name}.m")
        result = jaxopf.solve(problem, generations=options.generations)
        row = {
            "case": name,
            "status": result.status,
            "seconds": round(time.perf_counter() - started, 1),
        }
        row["iterations"] = int(result.runs.iterations[0])
        row["gap"] = result.objective / float(published) - 1
        row["check_agrees"] = jaxopf.check(problem, result).feasible == result.feasible
        if result.feasible:
            with tempfile.TemporaryDirectory() as folder:
                result.export(path := Path(folder) / "solved.m")
                row["pypower_excess_pu"] = worst_excess_of_export(path)
        rows.append(row)
        print(row, flush=True)
    good = sum(abs(row["gap"]) < 1e-4 and row.get("pypower_excess_pu", 1) < 1e-6 for row in rows)
    print(f"{good} of {len(rows)} are within 1e-4 and hold every limit in PYPOWER.")
    save(f"pglib-{options.min_buses}-{options.max_buses}", rows)


if __name__ == "__main__":
    main()
