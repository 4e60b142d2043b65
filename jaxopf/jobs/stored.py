"""`jaxopf.load_result`."""

from collections.abc import Callable
from typing import Any

from jaxopf.answers.front import Front
from jaxopf.answers.record import PathLike, Record, as_path
from jaxopf.answers.result import Result
from jaxopf.errors import InputError
from jaxopf.io import folders
from jaxopf.jobs.reproduction import Reproduction

_RECORDS: dict[str, Callable[[dict[str, Any]], Record]] = {
    "result": Result,
    "pareto": Front,
    "reproduction": Reproduction,
}


def load_result(path: PathLike) -> Any:
    """Open the folder of a solve, sweep, Pareto front or reproduction as what that job returns."""
    place = as_path(path)
    kind, document = folders.read(place)
    record: Record
    try:
        if kind == "sweep":
            from jaxopf.jobs.sweeps.result import Sweep

            record = Sweep(document, place if place.is_dir() else place.parent)
        else:
            record = _RECORDS[kind](document)
        record._summary()
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, ArithmeticError) as error:
        raise InputError(f"{place} is damaged: {type(error).__name__} {error}.") from None
    return record
