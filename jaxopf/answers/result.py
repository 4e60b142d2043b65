"""The answer of `solve` and `check`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxopf.answers.content import ResultContent
from jaxopf.answers.periods import files
from jaxopf.answers.periods.export import case_texts, named_like_periods, period_paths
from jaxopf.answers.periods.tables import require_period
from jaxopf.answers.record import PathLike, StateRecord, as_path
from jaxopf.answers.result_summary import summarise
from jaxopf.answers.reviews.bound import Bound
from jaxopf.answers.saving import SavedRecord
from jaxopf.answers.summary import Summary
from jaxopf.answers.tables import Columns, frame, listed_table, part_table
from jaxopf.errors import InputError
from jaxopf.io.cases.matpower import renamed
from jaxopf.io.codec import to_document
from jaxopf.io.files import head, replace_together, write_atomically
from jaxopf.io.folders import require_writable
from jaxopf.io.tables.shown_units import Units
from jaxopf.io.tables.table_text import to_csv

if TYPE_CHECKING:
    import pandas as pd


class Result(StateRecord, SavedRecord[ResultContent]):
    """The best point of all runs. Check `feasible` before you call it a solution."""

    _KIND, _CONTENT = "result", ResultContent
    _PATTERNS: ClassVar[tuple[str, ...]] = (
        "bus.csv",
        "gen.csv",
        "branch.csv",
        "controls.csv",
        "runs.csv",
    )
    _PATTERNS += ("schedule.csv", *files.NAMES.values())

    @property
    def name(self) -> str:
        return self._content.provenance.case

    @property
    def converged(self) -> bool:
        return self._content.point.converged

    @property
    def _tables(self) -> dict[str, Columns]:
        return self._content.tables

    @property
    def _units(self) -> Units:
        provenance = self._content.provenance
        is_stated = provenance.feeders or self._content.schedule
        return Units.of(provenance) if is_stated else super()._units

    @property
    def objective(self) -> float:
        """The objective with no penalty; NaN if the power flow did not converge."""
        return self._content.point.objective

    @property
    def feasible(self) -> bool:
        """Whether a fresh float64 flow keeps all limits within 1e-6 p.u., and any target risk."""
        return self._content.point.feasible

    @property
    def status(self) -> str:
        """One of "optimal" (locally), "feasible", "infeasible" and "diverged"."""
        return self._content.status

    @property
    def metrics(self) -> dict[str, float]:
        return dict(self._content.point.metrics)

    @property
    def x(self) -> np.ndarray:
        """The controls in p.u., as `Problem.evaluate` takes them."""
        return np.array(self._content.point.x, float)

    @property
    def controls(self) -> dict[str, list[Any]]:
        """`pg_mw` and `vg_pu` by generator row; `tap` and `shunt_mvar` in the study's order.

        What is set in each period has a list for each: `pg_mw[period][row]`.
        """
        return {key: values.tolist() for key, values in self._content.point.controls.items()}

    @property
    def violations(self) -> list[dict[str, Any]]:
        """The broken limits, worst first."""
        return [to_document(limit) for limit in self._content.point.violations.value]

    @property
    def binding(self) -> list[dict[str, Any]]:
        """The limits that the point sits on. At an optimum each has its `multiplier`, if any."""
        return [to_document(limit) for limit in self._content.point.binding.value]

    @property
    def bound(self) -> Bound | None:
        """The lower bound, from `solve(bound=True)` or from a check of a claim."""
        return Bound(self._content.bound) if self._content.bound else None

    @property
    def audit(self) -> dict[str, Any] | None:
        """What `check` found about a claimed value."""
        return to_document(self._content.audit) if self._content.audit else None

    @property
    def risk(self) -> dict[str, Any] | None:
        """What the samples of the study's `[uncertainty]` show."""
        return to_document(self._content.risk) if self._content.risk else None

    @cached_property
    def devices(self) -> "pd.DataFrame":
        """A row for each placed device and open switch."""
        devices = self._content.point.devices or []
        return frame({"device": list(range(1, len(devices) + 1)), **part_table(devices)})

    @cached_property
    def schedule(self) -> "pd.DataFrame":
        """A row for each period, counted from 1. Empty for a study that has none."""
        return frame(self._content.schedule or {})

    @cached_property
    def runs(self) -> "pd.DataFrame":
        """A row for each run, with `search_objective` apart from `objective`."""
        return frame(part_table(self._content.runs))

    @property
    def history(self) -> dict[str, np.ndarray]:
        """The best `fitness` so far, its `objective` and `feasible_objective`, run by run."""
        optimization = self._content.optimization
        history = optimization.history if optimization else {}
        return {key: np.array(rows, float) for key, rows in history.items()}

    def save(self, folder: PathLike) -> None:
        """Write result.json, which `load_result` opens, and the tables as CSV."""
        self._save(as_path(folder))

    def _save(self, folder: Path, images: Mapping[str, bytes] | None = None) -> None:
        if not (names := files.files_for(self._tables)):
            return super()._save(folder, images)
        rest = Result(replace(self._content, tables={}, table_files=names))
        return rest._save(folder, {**(images or {}), **files.packed(self._tables)})

    def _with_tables_from(self, folder: Path) -> "Result":
        """Undo what `_save` does to long tables."""
        if not (names := self._content.table_files):
            return self
        as_read = {k: v for k, v in (self._content.as_read or {}).items() if k != "table_files"}
        tables = files.unpacked(folder, names)
        return Result(replace(self._content, tables=tables, table_files=None, as_read=as_read))

    def _image_names(self) -> list[str]:
        return self._content.table_files or []

    def _note_command(self, command: str) -> None:
        self._content = replace(self._content, command=command)

    def _has_runs(self) -> bool:
        return bool(self._content.runs)

    def _texts(self) -> dict[str, str]:
        named = self._content.point.named_controls.value
        as_text = [name for name, file in files.NAMES.items() if file not in self._image_names()]
        schedule = self._content.schedule
        tables = {
            **{name: listed_table(self._tables.get(name, {})) for name in as_text},
            **({"schedule": listed_table(schedule)} if schedule else {}),
            "controls": listed_table({"name": list(named), "value": list(named.values())}),
            "runs": part_table(self._content.runs),
        }
        return {f"{name}.csv": to_csv(table) for name, table in tables.items()}

    def export(self, path: PathLike, period: int | None = None) -> None:
        """Write a MATPOWER case whose plain power flow gives this state.

        With periods, "day.m" stands for day_t01.m, day_t02.m and so on, unless `period` picks one.
        They are counted from 1.
        """
        if (first := self._content.solved_case) is None:
            raise InputError("There is no state to export: the power flow did not converge.")
        place, count = as_path(path), len((self._content.schedule or {}).get("period", ()))
        if period is not None:
            require_period(period, count, "export")
        if count and period is None:
            earlier, text = claim_export(place, count), case_texts(self._content)
            paths = enumerate(period_paths(place, count), 1)
            replace_together(earlier, {file: renamed(text(t), file.stem) for t, file in paths})
        else:
            claim_export(place)
            one = first.value if period is None else case_texts(self._content)(int(period))
            write_atomically(place, renamed(one, place.stem))

    def _summary(self) -> Summary:
        return summarise(self._content, self._units)


def claim_export(path: Path, periods: int = 0) -> list[Path]:
    """Return the earlier exports that a new one replaces, and refuse to overwrite any other file.

    That may be the user's one copy of a case.
    """
    written = dict.fromkeys(period_paths(path, periods) or [path])
    alone = [path] if not periods and path.exists() else []
    existing = list(named_like_periods(path)) if periods else alone
    starts = {file: head(file) for file in existing}
    for file in {next(iter(written)), *starts.keys() & written}:
        require_writable(file, folder=False)
        if starts.get(file) and b", from jaxopf. " not in starts[file]:
            raise InputError(
                f"The export would overwrite {file}, which jaxopf did not write. "
                "Delete it, or choose another name."
            )
    return [file for file in existing if file in written or b"\n% This is period " in starts[file]]
