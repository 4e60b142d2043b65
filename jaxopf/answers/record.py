"""What every kind of answer shares: a plain document that can be saved, and tables made from it."""

import copy
import os
import platform
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxopf.answers.summary import Summary
from jaxopf.io.documents import plain
from jaxopf.version import __version__

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]


class Record(ABC):
    def __init__(self, document: dict[str, Any]) -> None:
        self._document: dict[str, Any] = plain(document)

    def to_dict(self) -> dict[str, Any]:
        """Return all of it as JSON's own types, with None for a number that is not finite."""
        return copy.deepcopy(self._document)

    @property
    def name(self) -> str:
        return str(self._document["case"])

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._summary().verdict}>"

    def _repr_html_(self) -> str:
        return self._summary().html()


class StateRecord(Record):
    """An answer with one power flow. Its tables are empty if that did not converge."""

    @property
    def converged(self) -> bool:
        return bool(self._document["converged"])

    @cached_property
    def bus(self) -> "pd.DataFrame":
        """Indexed by the case's own bus numbers."""
        return frame(self._document["tables"].get("bus", {}))

    @cached_property
    def gen(self) -> "pd.DataFrame":
        """Indexed by generator row, counted from 1."""
        return frame(self._document["tables"].get("gen", {}))

    @cached_property
    def branch(self) -> "pd.DataFrame":
        """Indexed by branch row, counted from 1."""
        return frame(self._document["tables"].get("branch", {}))


def frame(columns: dict[str, list[Any]]) -> "pd.DataFrame":
    """Make a table that is indexed by its first column, with NaN for None among numbers."""
    import pandas as pd

    table = pd.DataFrame(columns)
    table = table.astype({name: float for name in table if table[name].isna().all()})
    return table.set_index(table.columns[0]) if columns else table


def by_column(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    return {key: [row[key] for row in rows] for key in (rows[0] if rows else ())}


def number(value: float | None) -> float:
    return float("nan") if value is None else value


def versions() -> dict[str, str]:
    import jax
    import jaxlib
    import numpy

    libraries = {module.__name__: module.__version__ for module in (jax, jaxlib, numpy)}
    return {"jaxopf": __version__, **libraries, "python": platform.python_version()}


def as_path(path: PathLike) -> Path:
    return Path(path).expanduser()
