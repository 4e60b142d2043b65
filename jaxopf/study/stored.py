"""`jaxopf.load_result`."""

from typing import Any

from jaxopf.errors import InputError
from jaxopf.io import folders
from jaxopf.study.front import Front
from jaxopf.study.record import PathLike, Record, as_path
from jaxopf.study.reproduction import Reproduction
from jaxopf.study.result import Result


def load_result(path: PathLike) -> Any:
    """Open the folder of a solve, sweep, Pareto front or reproduction as what that job returns."""
    place = as_path(path)
    kind, document = folders.read(place)
    record: Record
    try:
        if kind == "sweep":
            from jaxopf.study.sweeps.result import Sweep

            record = Sweep(document, place if place.is_dir() else place.parent)
        else:
            record = {"result": Result, "pareto": Front, "reproduction": Reproduction}[kind](
                document
            )
        record._summary()
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, ArithmeticError) as error:
        raise InputError(f"{place} is damaged: {type(error).__name__} {error}.") from None
    return record
