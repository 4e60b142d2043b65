"""Whether a stored sweep is the one asked for, and what cannot be vouched for in its rows."""

from dataclasses import replace

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.io.sweep_folder import SweepFolder
from jaxopf.io.sweep_manifest import Manifest
from jaxopf.jobs.sweeps.manifest import CORRECTIONS
from jaxopf.jobs.sweeps.matching import code_doubts, differences, is_read_anew
from jaxopf.jobs.sweeps.plan import Plan


def folder_differences(folder: SweepFolder, asked: Manifest, grid: Grid) -> list[str]:
    """Code that finished no row may be mended."""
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
    found = code_doubts(folder.manifest, asked)
    if is_read_anew(folder.manifest, asked, plan.study.grid):
        found.append(
            "Cannot verify that the finished rows used this grid: an earlier jaxopf read the "
            "limits of pandapower nets, and tap ranges in the angle columns, wrongly. Use a new "
            "folder to compute them again."
        )
    if missed := CORRECTIONS.keys() - set(folder.manifest.corrections or ()):
        found += [
            f"Rows that an earlier jaxopf finished predate a correction: {CORRECTIONS[name]}. "
            "Use a new folder to compute them again."
            for name in _corrections_touching(folder, plan)
            if name in missed
        ]
    return found


def _corrections_touching(folder: SweepFolder, plan: Plan) -> list[str]:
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
