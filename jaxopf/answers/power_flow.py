"""The answer of `power_flow`."""

import math
from dataclasses import dataclass
from typing import Any

from jaxopf.answers.record import Record, StateRecord
from jaxopf.answers.risk import Risk, risk_facts, risk_tables
from jaxopf.answers.summary import Summary, note_facts
from jaxopf.answers.tables import Columns, readable_tables
from jaxopf.errors import listing
from jaxopf.io.codec import Part, to_document


@dataclass(frozen=True, kw_only=True, eq=False)
class FlowContent(Part):
    case: str
    converged: bool
    #: Why it did not converge.
    reason: str
    iterations: int
    load_mw: float
    shunt_mw: float = math.nan
    generation_mw: float = math.nan
    loss_mw: float = math.nan
    vm_min_pu: float = math.nan
    vm_max_pu: float = math.nan
    q_limited_buses: list[int]
    notes: list[str]
    tables: dict[str, Columns]
    risk: Risk | None = None


class PowerFlow(StateRecord, Record[FlowContent]):
    """The answer of `power_flow`: `converged`, and the tables `bus`, `gen` and `branch`."""

    @property
    def name(self) -> str:
        return self._content.case

    @property
    def converged(self) -> bool:
        return self._content.converged

    @property
    def risk(self) -> dict[str, Any] | None:
        """What the samples of the study's `[uncertainty]` show."""
        return to_document(self._content.risk) if self._content.risk else None

    @property
    def _tables(self) -> dict[str, Columns]:
        return self._content.tables

    def _summary(self) -> Summary:
        flow, units = self._content, self._units
        if not flow.converged:
            return Summary(f"{flow.case}: NOT CONVERGED: {flow.reason}.", False, {}, {})
        powers = {
            "load": flow.load_mw,
            **({"shunt": flow.shunt_mw} if flow.shunt_mw else {}),
            "generation": flow.generation_mw,
        }
        facts = {
            "Power": ", ".join(f"{name} {units.text(mw, 'MW')}" for name, mw in powers.items())
            + f", loss {units.amount(flow.loss_mw, 'loss')}",
            "Voltage": f"{flow.vm_min_pu:.6f} to {flow.vm_max_pu:.6f} p.u.",
        }
        if flow.q_limited_buses:
            facts["Buses held at a Q limit"] = listing(flow.q_limited_buses, 40)
        verdict = f"{flow.case}: converged in {flow.iterations} iterations."
        tables = readable_tables(flow.tables, units)
        if flow.risk:
            facts |= risk_facts(flow.risk, units)
            of_risk = risk_tables(flow.risk)
            tables = {title: units.table(table) for title, table in of_risk.items()} | tables
        return Summary(verdict, True, facts | note_facts(flow.notes), tables)
