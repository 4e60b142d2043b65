"""Whether a stored sweep is the one asked for, and what cannot be vouched for in its rows."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxopf.engine.settings import ADAM, Refine
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.io.sweep_folder import SweepFolder
from jaxopf.io.sweep_manifest import Manifest
from jaxopf.io.tables.series.values import Columns
from jaxopf.jobs.resumable.matching import code_doubts, differences, is_read_anew
from jaxopf.jobs.sweeps.manifest import CORRECTIONS, table_digest
from jaxopf.jobs.sweeps.plan import Plan
from jaxopf.study.scenario_table import ScenarioTable


def folder_differences(folder: SweepFolder, asked: Manifest, grid: Grid) -> list[str]:
    """Name what keeps a folder from resuming as this sweep.

    Code that finished no row may be mended.
    """
    changed = differences(folder.manifest, asked, grid)
    if changed and not any(map(len, folder.sound_parts())):
        specification = replace(
            folder.manifest.specification, functions=asked.specification.functions
        )
        mended = replace(asked, specification=specification, states=folder.manifest.states)
        return differences(mended, asked, grid)
    return changed


def doubts(folder: SweepFolder, asked: Manifest, plan: Plan) -> list[str]:
    """Return a warning for each way in which finished rows may differ from rows computed now."""
    messages = code_doubts(folder.manifest, asked)
    if is_read_anew(folder.manifest, asked, plan.study.grid):
        messages.append(
            "Cannot verify that the finished rows used this grid: an earlier jaxopf read the "
            "limits of pandapower nets, and tap ranges in the angle columns, wrongly. Use a new "
            "folder to compute them again."
        )
    if missed := CORRECTIONS.keys() - set(folder.manifest.corrections or ()):
        messages += [
            f"Rows that an earlier jaxopf finished predate a correction: {CORRECTIONS[name]}. "
            "Use a new folder to compute them again."
            for name in _corrections_touching(folder, plan)
            if name in missed
        ]
    return messages


def _corrections_touching(folder: SweepFolder, plan: Plan) -> list[str]:
    """Return the corrections that could change this folder's finished rows."""
    grid, table = plan.study.grid, plan.table
    touches = {"branch_loss": grid.bus[grid.bus_on, col.GS].any()}
    touches["rated_currents"] = grid.current_limits is not None
    if table is not None:
        done = np.unique(folder.table(["table_row"])["table_row"].to_numpy()) - 1
        touches["stopped_units"] = (table.available.values[done] == 0).any()
        touches["applied_load_scale"] = (table.load_scale[done] != 1).any()
        renewable = [row - 1 for row, unit in plan.study.spec.generator.items() if unit.renewable]
        shares = table.available.values[done][:, np.isin(table.available.rows, renewable)]
        touches["renewable_rating"] = ((shares > 0) & (shares < 1)).any()
    return [name for name in CORRECTIONS if touches.get(name)]


# Legacy options: a folder from the first release resumes with the choices that it began with.


def legacy_refiner(asked: Refine, stored: Manifest | None, path: Path) -> Refine:
    """Return the refiner to use. A legacy folder keeps Adam, its default for a large study."""
    if asked is not True or stored is None or stored.corrections is not None:
        return asked
    if stored.specification.settings.get("refine") != ADAM:
        return asked
    message = f"{path} keeps the refiner that it began with, '{ADAM}'."
    warnings.warn(f"{message} Use a new folder for today's default.", stacklevel=3)
    return ADAM


def legacy_table(read: ScenarioTable, stored: Manifest | None, path: Path) -> ScenarioTable:
    """Return the scenario table to use. A legacy folder keeps the reading with its digest."""
    if stored is None or stored.corrections is not None:
        return read
    if table_digest(read) != stored.specification.scenarios:
        for earlier, how in _earlier_readings(read):
            if table_digest(earlier) == stored.specification.scenarios:
                message = f"{path} keeps the reading of its table that it began with: {how}."
                warnings.warn(f"{message} Use a new folder for the right one.", stacklevel=3)
                return earlier
    return read


def _earlier_readings(read: ScenarioTable) -> Iterator[tuple[ScenarioTable, str]]:
    """Yield each way in which a legacy folder may have read the table, and words for it."""
    kept = np.array([not label.startswith("#") for label in read.labels])
    labels = [label for label, is_kept in zip(read.labels, kept, strict=True) if is_kept]
    pd, qd, available = (
        Columns(columns.rows, columns.values[kept])
        for columns in (read.pd_mw, read.qd_mvar, read.available)
    )
    yield (
        ScenarioTable(labels, read.load_scale[kept], pd, qd, available),
        "rows whose label starts with # are left out",
    )
    percent = (100 * read.load_scale).round(10)
    yield read._replace(load_scale=percent), "percentages count as factors"
