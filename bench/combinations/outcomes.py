"""What becomes of each cell: confirmed, refused as the manual says, or failed."""

import traceback
from collections.abc import Sequence
from pathlib import Path

import jaxopf
from bench.combinations.cells import JOBS, Cells
from bench.combinations.studies import study_of

CONFIRMED, REFUSED, FAILED = "confirmed", "refused", "FAILED"
_PLACED: tuple[str, ...] = (
    "generator",
    "sun",
    "compensator",
    "banks",
    "series",
    "shifter",
    "battery",
)
_PLACED += ("groups", "lines", "plants")
#: Features that `bound` refuses, with a word that it must use.
_NO_BOUND = dict.fromkeys(_PLACED, "place") | {
    "switches": "switch",
    "storage": "storage",
    "unequal": "storage",
    "own": "effort",
}
#: Rows that every job refuses.
_NO_STUDY = {
    "30:periods+secure": "secure",
    "feeder:switches+secure": "secure",
    "feeder:secure": "cuts off",
}


def outcomes(row: str, jobs: Sequence[str], folder: Path) -> dict[str, str]:
    cells = Cells(study_of(row), folder)
    return {job: _outcome(row, job, cells) for job in jobs}


def _outcome(row: str, job: str, cells: Cells) -> str:
    causes = [_NO_STUDY[row]] if row in _NO_STUDY else []
    if job == "bound":
        causes += [_NO_BOUND[name] for name in cells.study.features if name in _NO_BOUND]
    try:
        cells.problem  # noqa: B018  (a study that is refused leaves no folder to read)
        JOBS[job](cells)
        assert not causes, "The manual says that this is refused."
    except Exception as error:
        if isinstance(error, jaxopf.InputError) and any(cause in str(error) for cause in causes):
            return REFUSED
        print(f"{row}, {job}:", traceback.format_exc(), flush=True)
        return FAILED
    return CONFIRMED
