"""The answer of `bound`."""

import math
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context

from jaxopf.answers.record import Record
from jaxopf.answers.summary import Summary, note_facts
from jaxopf.io.codec import Part
from jaxopf.io.tables.shown_units import Units

_TITLES = {"soc": "second-order cone", "sdp": "chordal semidefinite"}


@dataclass(frozen=True, kw_only=True, eq=False)
class BoundContent(Part):
    case: str
    minimised: str
    #: NaN if no point is feasible.
    lower_bound: float
    relaxation: str
    #: "optimal"; "inexact" if the relaxation's optimum may lie higher; or "infeasible".
    status: str
    dropped: list[str]
    notes: list[str]
    #: Whether people see it in kW.
    feeder: bool | None = None
    #: Whether it is a sum over hours.
    over_time: bool | None = None

    @property
    def value(self) -> float:
        return math.inf if self.status == "infeasible" else self.lower_bound

    @property
    def amount(self) -> str:
        """The bound as text, rounded down so that it is still a bound."""
        digits = Context(8, ROUND_FLOOR).create_decimal(self.lower_bound)
        units = Units(bool(self.feeder), bool(self.over_time))
        return units.text(float(digits), units.of_term(self.minimised), 8)

    @property
    def method(self) -> str:
        return f"the {_TITLES[self.relaxation]} relaxation"

    @property
    def sentence(self) -> str:
        if self.status == "infeasible":
            return f"no feasible point exists, as {self.method} has none"
        return f"no feasible point has {self.minimised} under {self.amount}, by {self.method}"

    @property
    def facts(self) -> dict[str, str]:
        return {"Relaxed away": "; ".join(self.dropped)} if self.dropped else {}


class Bound(Record[BoundContent]):
    """A lower bound from a convex relaxation (SOCP or SDP): no feasible point lies under it."""

    @property
    def name(self) -> str:
        return self._content.case

    @property
    def lower_bound(self) -> float:
        """Infinite if the study is proven infeasible."""
        return self._content.value

    @property
    def relaxation(self) -> str:
        return self._content.relaxation

    @property
    def status(self) -> str:
        """One of "optimal", "inexact" (it holds, but may be loose) and "infeasible"."""
        return self._content.status

    @property
    def dropped(self) -> list[str]:
        """What the relaxation leaves out of the study, or counts too low."""
        return list(self._content.dropped)

    def _summary(self) -> Summary:
        bound = self._content
        inexact = "; the bound holds, but the relaxation's optimum may lie higher"
        status = bound.status + (inexact if bound.status == "inexact" else "")
        facts = {"Status": status, **bound.facts}
        verdict = f"{bound.case}: {bound.sentence}."
        return Summary(verdict, bound.status != "infeasible", facts | note_facts(bound.notes), {})
