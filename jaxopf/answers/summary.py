"""An answer in short, verdict first. The terminal, notebooks and reports all show this."""

from collections.abc import Mapping
from html import escape
from typing import Any, NamedTuple

from jaxopf.errors import listing
from jaxopf.io.tables.table_text import Table, cell
from jaxopf.study.objective import unit_of


class Summary(NamedTuple):
    verdict: str
    good: bool
    facts: dict[str, str]
    #: By title. Empty ones are not shown.
    tables: dict[str, Table]

    def shortened(self, most: int) -> dict[str, Table]:
        """Return the tables that have rows, each cut to its first ones."""
        shown: dict[str, Table] = {}
        for title, table in self.tables.items():
            if rows := len(next(iter(table.values()), ())):
                note = f" (first {most:,} of {rows:,})" if rows > most else ""
                shown[title + note] = {name: values[:most] for name, values in table.items()}
        return shown

    def html(self) -> str:
        colour = "#009e73" if self.good else "#d55e00"
        parts = [
            '<p style="border-left:6px solid '
            f'{colour};padding-left:8px"><b>{escape(self.verdict)}</b></p><p>'
        ]
        parts += [
            f"<b>{escape(label)}:</b> {escape(text)}<br>" for label, text in self.facts.items()
        ]
        for title, table in self.shortened(10).items():
            parts.append(f"</p><p><b>{escape(title)}</b></p>{html_table(table)}<p>")
        return f"<div>{''.join(parts)}</p></div>"


def html_table(table: Table) -> str:
    def row(tag: str, values: Any) -> str:
        kinds = ("text" if is_text(column) else "number" for column in table.values())
        cells = (
            f'<{tag} class="{kind}">{escape(cell(v))}</{tag}>'
            for kind, v in zip(kinds, values, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(row("td", values) for values in zip(*table.values(), strict=True))
    return f"<table><thead>{row('th', table)}</thead><tbody>{body}</tbody></table>"


def is_text(column: Any) -> bool:
    return isinstance(column[0], str | bool)


def settings_line(settings: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{key} {'none' if value is None else value}"
        for key, value in settings.items()
        if key != "start"
    )


def of_result(document: Mapping[str, Any]) -> Summary:
    def amount(value: float | None) -> str:
        return f"{cell(value, 10)} {unit_of(document['minimised'])}".rstrip()

    value = f"{document['minimised']} = {amount(document['objective'])}"
    if document["feasible"]:
        verdict = f"feasible{' local optimum' * (document['status'] == 'optimal')}, {value}"
    elif document["converged"]:
        verdict = f"NOT FEASIBLE, so not a solution: {document['reason']}. At this point {value}"
    else:
        verdict = f"NOT FEASIBLE: {document['reason']}"
    facts = {
        "Metrics": ", ".join(
            f"{k} {cell(v)} {unit_of(k)}".rstrip() for k, v in document["metrics"].items()
        )
    }
    if "settings" in document:
        facts["Settings"] = settings_line(document["settings"])
        facts |= _stages(document, amount)
    facts |= _security(document.get("security"))
    facts |= _notes(document["notes"])
    binding = [limit for limit in document["binding"] if not limit["control"]]
    if at_bounds := len(document["binding"]) - len(binding):
        facts["Controls at a bound"] = f"{at_bounds} of {len(document['x'])}"
    in_conflict = (document.get("refinement") or {}).get("status") == "infeasible"
    tables = {
        "Over the runs": _statistics(document),
        "Broken limits": _limits(document["violations"]),
        "Binding limits" + " that they conflict with" * in_conflict: _limits(binding),
    }
    return Summary(f"{document['case']}: {verdict}.", document["feasible"], facts, tables)


def _notes(notes: list[str]) -> dict[str, str]:
    return {f"Note {k}": note for k, note in enumerate(notes, 1)}


def _stages(document: Mapping[str, Any], amount: Any) -> dict[str, str]:
    search, refinement = document["search"], document["refinement"]
    state = "feasible" if search["feasible"] else f"not feasible: {search['reason']}"
    label = "Search reached" if document["settings"]["generations"] else "Started from"
    facts = {label: f"{amount(search['objective'])}, {state}" if search["converged"] else state}
    if refinement:
        text = (
            f"{refinement['method']}, {refinement['status']} after "
            f"{refinement['iterations']} iterations"
        )
        text += f" from {refinement['origin']}"
        if refinement["kkt_residual"] is not None:
            text += f", KKT residual {refinement['kkt_residual']:.1e}"
        facts["Refinement"] = text + ("" if refinement["accepted"] else "; no better, so not used")
    if (continuous := document["continuous_objective"]) is not None:
        facts["Continuous optimum"] = amount(continuous)
    return facts


def _security(security: Mapping[str, Any] | None) -> dict[str, str]:
    labels = {
        "outages": "Outages considered (branch rows)",
        "splitting": "Left out, as they split the grid",
        "violated": "Outages that break limits here",
        "insecurable": "Not securable even one at a time",
    }
    return {
        label: listing(security[key], 40)
        for key, label in labels.items()
        if security and security[key]
    }


def _statistics(document: Mapping[str, Any]) -> Table:
    if len(document.get("runs", ())) < 2:
        return {}
    stages = {"search": document["statistics"]["search"]}
    if document["refinement"]:
        stages["refined"] = document["statistics"]["final"]
    return {
        "stage": list(stages),
        "feasible": [f"{s['feasible']} of {s['runs']}" for s in stages.values()],
        "over": ["feasible runs" if s["feasible"] else "infeasible runs" for s in stages.values()],
        **{key: [s[key] for s in stages.values()] for key in ("best", "mean", "worst", "std")},
    }


def _limits(limits: list[dict[str, Any]]) -> Table:
    keys = ["name", "value", "side", "limit", "unit"] + ["outage"] * any(
        x["outage"] for x in limits
    )
    return {key: [limit[key] for limit in limits] for key in keys}


def of_flow(document: Mapping[str, Any]) -> Summary:
    if not document["converged"]:
        return Summary(f"{document['case']}: NOT CONVERGED: {document['reason']}.", False, {}, {})
    powers = ["load", *["shunt"] * bool(document["shunt_mw"]), "generation", "loss"]
    facts = {
        "Power": ", ".join(f"{key} {cell(document[key + '_mw'])} MW" for key in powers),
        "Voltage": f"{document['vm_min_pu']:.6f} to {document['vm_max_pu']:.6f} p.u.",
    }
    if document["q_limited_buses"]:
        facts["Buses held at a Q limit"] = listing(document["q_limited_buses"], 40)
    facts |= _notes(document["notes"])
    verdict = f"{document['case']}: converged in {document['iterations']} iterations."
    return Summary(verdict, True, facts, state_tables(document))


def state_tables(document: Mapping[str, Any]) -> dict[str, Table]:
    """The bus, generator and branch tables, rounded to what an engineer reads."""
    titles = {"bus": "Buses", "gen": "Generators", "branch": "Branches"}
    return {
        titles[name]: {
            key: [round(v, 4) if isinstance(v, float) else v for v in values]
            for key, values in table.items()
        }
        for name, table in document["tables"].items()
    }
