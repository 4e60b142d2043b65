"""The answer of `solve` and `check`."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxopf.answers import summary
from jaxopf.answers.record import PathLike, StateRecord, as_path, by_column, frame, number
from jaxopf.answers.saving import SavedRecord
from jaxopf.errors import InputError
from jaxopf.io.cases.matpower import renamed
from jaxopf.io.files import head, require_writable, write_atomically
from jaxopf.io.tables.table_text import to_csv

if TYPE_CHECKING:
    import pandas as pd


class Result(StateRecord, SavedRecord):
    """The best point of all runs. Check `feasible` before you call it a solution."""

    _KIND = "result"
    _PATTERNS = ("bus.csv", "gen.csv", "branch.csv", "controls.csv", "runs.csv")

    @property
    def objective(self) -> float:
        """With no penalty; NaN if the power flow did not converge."""
        return number(self._document["objective"])

    @property
    def feasible(self) -> bool:
        """Converged, and every limit held within 1e-6 p.u. in a fresh float64 power flow."""
        return bool(self._document["feasible"])

    @property
    def status(self) -> str:
        """One of "optimal" (locally), "feasible", "infeasible" and "diverged"."""
        return str(self._document["status"])

    @property
    def metrics(self) -> dict[str, float]:
        return {name: number(value) for name, value in self._document["metrics"].items()}

    @property
    def x(self) -> np.ndarray:
        """The controls in p.u., as `Problem.evaluate` takes them."""
        return np.array(self._document["x"], float)

    @property
    def controls(self) -> dict[str, list[float]]:
        """`pg_mw` and `vg_pu` by generator row; `tap` and `shunt_mvar` in the study's order."""
        return {
            key: list(map(number, values)) for key, values in self._document["controls"].items()
        }

    @property
    def violations(self) -> list[dict[str, Any]]:
        """The broken limits, worst first."""
        return [dict(limit) for limit in self._document["violations"]]

    @property
    def binding(self) -> list[dict[str, Any]]:
        return [dict(limit) for limit in self._document["binding"]]

    @cached_property
    def runs(self) -> "pd.DataFrame":
        """A row for each run, with `search_objective` apart from `objective`."""
        return frame(by_column(self._document.get("runs", [])))

    @property
    def history(self) -> dict[str, np.ndarray]:
        """The best `fitness` so far, its `objective` and `feasible_objective`, run by run."""
        return {
            key: np.array(rows, float) for key, rows in self._document.get("history", {}).items()
        }

    def save(self, folder: PathLike) -> None:
        """Write result.json, which `load_result` opens, and the tables as CSV."""
        self._save(as_path(folder))

    def _texts(self) -> dict[str, str]:
        named = self._document["named_controls"]
        tables = {name: self._document["tables"].get(name, {}) for name in ("bus", "gen", "branch")}
        tables["controls"] = {"name": list(named), "value": list(named.values())}
        tables["runs"] = by_column(self._document.get("runs", []))
        return {f"{name}.csv": to_csv(table) for name, table in tables.items()}

    def export(self, path: PathLike) -> None:
        """Write a MATPOWER case whose plain power flow gives this state."""
        if not self._document["solved_case"]:
            raise InputError("There is no state to export: the power flow did not converge.")
        claim_export(as_path(path))
        write_atomically(as_path(path), renamed(self._document["solved_case"], as_path(path).stem))

    def _summary(self) -> summary.Summary:
        return summary.of_result(self._document)


def claim_export(path: Path) -> None:
    """Only an earlier export is replaced: any other case file may be the user's one copy."""
    require_writable(path, folder=False)
    if (start := head(path)) and b", from jaxopf. " not in start:
        raise InputError(
            f"The export would overwrite {path}, which jaxopf did not write. "
            "Delete it, or choose another name."
        )
