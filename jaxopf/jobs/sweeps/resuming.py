"""Whether a stored sweep is the one asked for, and what cannot be vouched for in its rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxopf.engine.user_code.fingerprint import PARTIAL
from jaxopf.errors import listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.io.codec import to_document
from jaxopf.io.sweep_folder import SweepFolder
from jaxopf.io.sweep_manifest import Manifest
from jaxopf.jobs.sweeps.imports import record as imports
from jaxopf.jobs.sweeps.plan import Plan

#: Changes to what a row holds. A manifest lists those that all of its rows have.
CORRECTIONS = {
    "stopped_units": "the bus of a unit that is off is now a load bus, and never the slack",
    "applied_load_scale": "load_scale now includes the scenario table's factor",
    "branch_loss": "loss now leaves out what bus shunts consume",
    "rated_currents": "the currents that a pandapower net rates are now limits too",
    "renewable_rating": "a share of a wind or solar unit now scales its rating",
}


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


def differences(stored: Manifest, asked: Manifest, grid: Grid | None = None) -> list[str]:
    """Name what makes these two different sweeps."""
    old, new = to_document(stored.specification), to_document(asked.specification)
    if grid and _is_read_anew(stored, asked, grid):
        del old["grid"], new["grid"]
    changed = []
    if stored.fingerprints is not None:
        before, now = stored.fingerprints, asked.fingerprints or {}
        changed = [
            title
            for title in before | now
            if before.get(title) != now.get(title)
            and (_same_jax(stored, asked) or title not in before.keys() & now.keys())
        ]
        if not _unverified(stored, asked):  # then a function's wording does not matter
            del old["functions"], new["functions"]
    for title, sources in (asked.imports or {}).items():
        if title not in changed and title in (stored.imports or {}):
            changed += imports.changed(title, (stored.imports or {})[title], sources)
    changed += _differing_keys(old, new)
    limits = [(m.unit_bus_limits, m.current_limits) for m in (stored, asked)]
    if not changed and any(then not in (None, now) for then, now in zip(*limits, strict=True)):
        changed.append("grid")
    if bool(stored.states) != bool(asked.states):
        changed.append(f"states (it stores {'them' if stored.states else 'none'})")
    return changed


def _is_read_anew(stored: Manifest, asked: Manifest, grid: Grid) -> bool:
    """Whether a corrected reader can explain why the grid's digest is not the stored one."""
    is_pandapower = grid.reactive_rules is not None
    return (
        stored.corrections is None
        and (is_pandapower or grid.tap_range is not None)
        and stored.specification.grid != asked.specification.grid
        and stored.provenance.case == asked.provenance.case
        and stored.columns.keys() <= asked.columns.keys()
    )


def _differing_keys(old: object, new: object, place: str = "") -> list[str]:
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        # Hourly times that an earlier release did not read gave it periods of an hour too.
        is_default = place.endswith("periods.hours") and (old, new) == (None, 1)
        return [] if old == new or is_default else [place]
    return [
        found
        for key in {**old, **new}
        for found in _differing_keys(old.get(key), new.get(key), f"{place}.{key}".lstrip("."))
    ]


def _same_jax(stored: Manifest, asked: Manifest) -> bool:
    return stored.provenance.versions.get("jax") == asked.provenance.versions["jax"]


def _unverified(stored: Manifest, asked: Manifest) -> dict[str, list[str]]:
    """Group the user's code whose fingerprint proves nothing, by the reason."""
    found: dict[str, list[str]] = {}
    for title, digest in (asked.fingerprints or {}).items():
        if stored.fingerprints is None:
            reason = "an earlier jaxopf began this folder"
        elif stored.fingerprints.get(title) != digest and not _same_jax(stored, asked):
            reason = f"JAX {stored.provenance.versions.get('jax')} began this folder"
        elif digest.endswith(PARTIAL):
            reason = "a callback hides what it computes, or it reads objects that can change"
        else:
            continue
        found.setdefault(reason, []).append(title)
    return found


def code_doubts(stored: Manifest, asked: Manifest) -> list[str]:
    found = [
        f"Cannot verify that the finished rows used {listing(titles)} as now defined, since "
        f"{reason}: at most the source text was compared. If a constant, helper or setting has "
        "changed, use a new folder."
        for reason, titles in _unverified(stored, asked).items()
    ]
    if stored.imports is None and (names := imports.named(asked.imports or {})):
        found.append(
            f"Cannot verify that the finished rows used {listing(names)} as now defined, since an "
            "earlier jaxopf began this folder. If any of that has changed, use a new folder."
        )
    return found


def doubts(folder: SweepFolder, asked: Manifest, plan: Plan) -> list[str]:
    """Return a warning for each way in which finished rows may differ from rows computed now."""
    found = code_doubts(folder.manifest, asked)
    if _is_read_anew(folder.manifest, asked, plan.study.grid):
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
