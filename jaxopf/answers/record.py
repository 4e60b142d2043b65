"""What every kind of answer shares: typed content, its document, and a summary."""

import os
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from jaxopf.answers.summary import Summary
from jaxopf.answers.tables import Columns, frame
from jaxopf.grid.kilowatts import are_feeder_loads
from jaxopf.io.codec import Part, to_document
from jaxopf.io.tables.shown_units import Units

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]
Content = TypeVar("Content", bound=Part)


class Record(ABC, Generic[Content]):
    """The base class of every answer."""

    def __init__(self, content: Content) -> None:
        self._content = content

    def to_dict(self) -> dict[str, Any]:
        """Return all of it as JSON's own types, with None for a number that is not finite."""
        return self._document

    @property
    def _document(self) -> dict[str, object]:
        return to_document(self._content)

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._summary().verdict}>"

    def _repr_html_(self) -> str:
        return self._summary().html()


def content_of(record: Record[Content]) -> Content:
    """Return an answer's content. It is no member, so that it stays out of the public surface."""
    return record._content


class StateRecord(ABC):
    """An answer with one power flow, or one in each period. If any failed, its tables are empty."""

    @property
    @abstractmethod
    def converged(self) -> bool: ...

    @property
    @abstractmethod
    def _tables(self) -> dict[str, Columns]: ...

    @property
    def _units(self) -> Units:
        return Units("bus" in self._tables and are_feeder_loads(self._tables["bus"]["pd_mw"]))

    @cached_property
    def bus(self) -> "pd.DataFrame":
        """Indexed by the case's own bus numbers."""
        return self._frame("bus")

    @cached_property
    def gen(self) -> "pd.DataFrame":
        """Indexed by generator row, counted from 1."""
        return self._frame("gen")

    @cached_property
    def branch(self) -> "pd.DataFrame":
        """Indexed by branch row, counted from 1."""
        return self._frame("branch")

    def _frame(self, name: str) -> "pd.DataFrame":
        table = self._tables.get(name, {})
        return frame({name: table[name]} | table if "period" in table else table)


def as_path(path: PathLike) -> Path:
    return Path(path).expanduser()
