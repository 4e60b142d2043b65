"""`jaxopf.load_result`: open a saved answer."""

from typing import Any

from jaxopf.answers.front import Front
from jaxopf.answers.headroom import Headroom
from jaxopf.answers.record import PathLike, Record, as_path
from jaxopf.answers.reproduction import Reproduction
from jaxopf.answers.result import Result
from jaxopf.io import folders
from jaxopf.io.codec import from_document
from jaxopf.io.sweep_manifest import Manifest

_SAVED: dict[str, type[Result | Front | Reproduction | Headroom]] = {
    "result": Result,
    "pareto": Front,
    "reproduction": Reproduction,
    "headroom": Headroom,
}


# The caller knows what the folder holds; a union would make each one prove it to a type checker.
def load_result(path: PathLike) -> Any:
    """Open the folder that a job wrote, as what that job returns."""
    place = as_path(path)
    kind, document = folders.read(place)
    answer: Record[Any]
    with folders.refusing_damage(place):
        folder = place if place.is_dir() else place.parent
        if kind == "comparison":
            from jaxopf.answers.comparisons.comparison import opened

            answer = opened(from_document(Manifest, document), folder)
        elif kind == "sweep":
            from jaxopf.answers.sweeps.sweep import Sweep

            answer = Sweep(from_document(Manifest, document), folder)
        else:
            answer = _SAVED[kind]._from_document(document)
        if isinstance(answer, Result):
            answer = answer._with_tables_from(folder)
        answer._summary()  # finds parts that are sound alone but do not fit each other
    return answer
