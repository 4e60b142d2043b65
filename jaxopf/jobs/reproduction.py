"""The paper's studies four ways: printed, printed and replayed, our search, and ours refined."""

import sys
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

from jaxopf.answers.record import by_column, versions
from jaxopf.answers.saving import SavedRecord
from jaxopf.answers.summary import Summary, settings_line
from jaxopf.errors import InputError, listing
from jaxopf.io.cases import catalog
from jaxopf.io.documents import read_json, stamp
from jaxopf.io.tables.table_text import Table, to_csv, to_latex, to_markdown

STUDIES = range(1, 12)
ALGORITHMS = ("rao1", "rao2", "rao3")
SOURCES = ("printed", "replayed", "rao", "refined")
_FIGURES = ("best", "mean", "worst", "std")


def _figure_files(study: str) -> list[str]:
    kinds = product(("convergence", "voltage"), ("png", "pdf"))
    return [f"figures/{figure}-{study}.{suffix}" for figure, suffix in kinds]


class Reproduction(SavedRecord):
    """The answer of `reproduce`."""

    _KIND = "reproduction"
    _PATTERNS = (
        *(
            f"tables/{name}.{suffix}"
            for name in (
                "results",
                "metrics",
                "statistics",
                *(f"controls-paper-{n}" for n in STUDIES),
            )
            for suffix in ("csv", "md", "tex")
        ),
        *(name for number in STUDIES for name in _figure_files(f"paper-{number}")),
    )

    def _texts(self) -> dict[str, str]:
        return {
            f"tables/{name}.{suffix}": text
            for name, table in self._tables().items()
            for suffix, text in (
                ("csv", to_csv(table)),
                ("md", to_markdown(table, digits=9)),
                ("tex", to_latex(table, digits=9)),
            )
        }

    def _image_names(self) -> list[str]:
        return [
            name for entry in self._document["entries"] for name in _figure_files(entry["study"])
        ]

    def _tables(self) -> dict[str, Table]:
        """The paper's result, statistics and control tables, by file name."""
        entries = self._document["entries"]
        tables: dict[str, Table] = {
            "results": by_column([_side_by_side(entry, "objective") for entry in entries]),
            "metrics": by_column(
                [_side_by_side(e, term) for e in entries for term in e["refined"]["metrics"]]
            ),
            "statistics": by_column([row for entry in entries for row in _statistics(entry)]),
        }
        for study in dict.fromkeys(entry["study"] for entry in entries):
            tables[f"controls-{study}"] = _controls([e for e in entries if e["study"] == study])
        return tables

    def _summary(self) -> Summary:
        entries = self._document["entries"]
        counts = {
            source: _feasible_count([e[source] for e in entries if e[source]])
            for source in SOURCES[1:]
        }
        verdict = (
            f"Feasible: {counts['refined']} refined results, {counts['rao']} from Rao alone, "
            f"and {counts['replayed']} printed solutions replayed on our data."
        )
        facts = {
            "Source": self._document["source"],
            "Settings": settings_line(self._document["settings"]),
        }
        good = all(entry["refined"]["feasible"] for entry in entries)
        return Summary(
            verdict, good, facts, {"Best objective of each study": self._tables()["results"]}
        )


def _feasible_count(points: list[dict[str, Any]]) -> str:
    return f"{sum(point['feasible'] for point in points)} of {len(points)}"


def _side_by_side(entry: dict[str, Any], quantity: str) -> dict[str, Any]:
    row = {"study": entry["study"], "algorithm": entry["algorithm"]}
    row |= {"minimised": entry["minimised"]} if quantity == "objective" else {"term": quantity}
    for source in SOURCES:
        point = entry[source] or {}
        row[source] = (
            point.get("objective")
            if quantity == "objective"
            else point.get("metrics", {}).get(quantity)
        )
        if source != "printed":
            row[f"{source}_feasible"] = point.get("feasible")
    return row


def _statistics(entry: dict[str, Any]) -> Iterable[dict[str, Any]]:
    for source, figures in entry["statistics"].items():
        if figures:
            feasible = (
                f"{figures['feasible']} of {figures['runs']}" if "runs" in figures else "not stated"
            )
            row = {
                "study": entry["study"],
                "algorithm": entry["algorithm"],
                "source": source,
                "feasible": feasible,
            }
            yield row | {key: figures[key] for key in _FIGURES}


def _controls(entries: list[dict[str, Any]]) -> Table:
    table: dict[str, list[Any]] = {
        "control": [*entries[0]["refined"]["named_controls"], "objective", "feasible"]
    }
    for entry in entries:
        for source, label in (("replayed", "printed"), ("rao", "rao"), ("refined", "refined")):
            if point := entry[source]:
                values = [round(value, 6) for value in point["named_controls"].values()]
                table[f"{entry['algorithm']} {label}"] = [
                    *values,
                    point["objective"],
                    point["feasible"],
                ]
    return table


def run_studies(
    studies: Sequence[int],
    algorithms: Sequence[str],
    options: dict[str, Any],
    device: str,
    progress: bool,
) -> Reproduction:
    """Solve each study with each algorithm. Printed solutions are only replayed, afterwards."""
    from jaxopf.jobs.check import check
    from jaxopf.jobs.loading import load
    from jaxopf.jobs.solve import solve

    for chosen, allowed, what in (
        (studies, STUDIES, "studies"),
        (algorithms, ALGORITHMS, "algorithms"),
    ):
        if not chosen or any(item not in allowed for item in chosen):
            raise InputError(
                f"The paper's {what} are {listing(allowed, 11)}; got {listing(chosen) or 'none'}."
            )
    paper = read_json(catalog.FOLDER / "printed.json")
    solutions, statistics = (
        {(e["study"], e["algorithm"]): e for e in paper[key]} for key in ("solutions", "statistics")
    )
    entries = []
    for number in dict.fromkeys(studies):
        problem = load(f"paper-{number}", device=device)
        for algorithm in dict.fromkeys(algorithms):
            if progress:
                print(f"{problem.name}, {algorithm}", file=sys.stderr)
            ours = solve(problem, algorithm=algorithm, progress=progress, **options)._document
            solution, figures = (
                found.get((problem.name, algorithm)) for found in (solutions, statistics)
            )
            weights, printed = problem._study.weights, None
            if solution:
                printed = {
                    "metrics": solution["printed"],
                    "objective": sum(w * solution["printed"][k] for k, w in weights.items()),
                }
            elif figures:
                printed = {
                    "metrics": dict.fromkeys(weights, figures["best"]),
                    "objective": figures["best"],
                }
            entries.append(
                {
                    "study": problem.name,
                    "algorithm": algorithm,
                    "minimised": problem.objective,
                    "printed": printed,
                    "replayed": solution
                    and _essentials(check(problem, solution["controls"])._document),
                    "rao": _essentials(ours["search"]),
                    "refined": _essentials(ours),
                    "statistics": {
                        "printed": figures,
                        "rao": ours["statistics"]["search"],
                        "refined": ours["statistics"]["final"],
                    },
                    "fitness": ours["history"]["fitness"],
                    "bus": {
                        key: ours["tables"]["bus"][key]
                        for key in ("bus", "type", "vm_min_pu", "vm_max_pu")
                    },
                }
            )
    settings = {key: value for key, value in options.items() if value is not None}
    document = {
        "case": "the paper's studies",
        "source": paper["source"],
        "settings": settings,
        "entries": entries,
    }
    return Reproduction({**stamp("reproduction"), **document, "versions": versions()})


def _essentials(point: dict[str, Any]) -> dict[str, Any]:
    keys = ("objective", "feasible", "reason", "metrics", "violation_pu", "named_controls")
    voltage = point["vm_pu"] if "vm_pu" in point else point["tables"].get("bus", {}).get("vm_pu")
    return {key: point[key] for key in keys} | {"vm_pu": voltage}
