"""Run every job on every feature, and on the features that a paper would combine.

    python -m bench.combinations [--only 30:held+steps,feeder:switches] [--jobs solve,sweep]

A cell passes if PYPOWER confirms its answer, or if it is a refusal that the manual lists.
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

from bench.combinations.cells import JOBS
from bench.combinations.outcomes import FAILED, outcomes
from bench.combinations.studies import ROWS
from bench.common import save


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default=",".join(ROWS))
    parser.add_argument("--jobs", default=",".join(JOBS), help="solve must come first")
    parser.add_argument("--keep", type=Path, help="a new folder for the jobs' outputs")
    options, table = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        for row in options.only.split(","):
            folder = (options.keep or Path(scratch)) / row.replace(":", "-")
            table[row] = outcomes(row, options.jobs.split(","), folder)
            print(row, *(f"{job}={found}" for job, found in table[row].items()), flush=True)
    save("combinations", table)
    return any(FAILED in cells.values() for cells in table.values())


if __name__ == "__main__":
    sys.exit(main())
