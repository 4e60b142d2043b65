"""Whether a stored folder is the one asked for: digests of its grid, and what differs."""

import hashlib
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.engine.user_code import PARTIAL
from jaxopf.errors import listing
from jaxopf.grid.loads import parts_of
from jaxopf.grid.tables import Grid
from jaxopf.io.codec import to_document
from jaxopf.io.sweep_manifest import Manifest
from jaxopf.jobs.resumable import imports


def deciding_keys(study_keys: Mapping[str, object]) -> dict[str, object]:
    """Return the keys of a study that decide its rows, and that the settings do not have."""
    search, unused = study_keys.get("search"), ("description", "search", "pareto")
    ranking = (
        {k: v for k, v in search.items() if k == "ranking"} if isinstance(search, dict) else {}
    )
    return {key: value for key, value in study_keys.items() if key not in unused} | ranking


def whole_grid_digest(grid: Grid) -> str:
    return f"{grid_digest(grid)}+{currents_digest(grid)}"


def currents_digest(grid: Grid) -> str:
    return arrays_digest([] if grid.current_limits is None else [grid.current_limits])


def grid_digest(grid: Grid) -> str:
    case = grid.as_matpower()
    costs = np.zeros(0) if case.gencost is None else case.gencost
    tap_range = [] if grid.tap_range is None else [grid.tap_range]
    law = [parts_of(grid)] if grid.dependence else []
    return arrays_digest([case.base_mva, case.bus, case.gen, case.branch, costs, *tap_range, *law])


def arrays_digest(arrays: Iterable[ArrayLike]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(np.shape(array)).encode() + np.asarray(array, "<f8").tobytes())
    return digest.hexdigest()


def differences(stored: Manifest, asked: Manifest, grid: Grid | None = None) -> list[str]:
    """Name what makes these two different sweeps."""
    old, new = to_document(stored.specification), to_document(asked.specification)
    if grid and is_read_anew(stored, asked, grid):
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


def is_read_anew(stored: Manifest, asked: Manifest, grid: Grid) -> bool:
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
        # An older folder stores no hours for hourly times, and its periods are of an hour too.
        is_default = place.endswith("periods.hours") and (old, new) == (None, 1)
        return [] if old == new or is_default else [place]
    return [
        path
        for key in {**old, **new}
        for path in _differing_keys(old.get(key), new.get(key), f"{place}.{key}".lstrip("."))
    ]


def _same_jax(stored: Manifest, asked: Manifest) -> bool:
    return stored.provenance.versions.get("jax") == asked.provenance.versions["jax"]


def _unverified(stored: Manifest, asked: Manifest) -> dict[str, list[str]]:
    """Group the user's code whose fingerprint proves nothing, by the reason."""
    by_reason: dict[str, list[str]] = {}
    for title, digest in (asked.fingerprints or {}).items():
        if stored.fingerprints is None:
            reason = "an earlier jaxopf began this folder"
        elif stored.fingerprints.get(title) != digest and not _same_jax(stored, asked):
            reason = f"JAX {stored.provenance.versions.get('jax')} began this folder"
        elif digest.endswith(PARTIAL):
            reason = "a callback hides what it computes, or it reads objects that can change"
        else:
            continue
        by_reason.setdefault(reason, []).append(title)
    return by_reason


def code_doubts(stored: Manifest, asked: Manifest) -> list[str]:
    """Return a warning for user code that may have changed since the finished rows used it."""
    doubts = [
        f"Cannot verify that the finished rows used {listing(titles)} as now defined, since "
        f"{reason}: at most the source text was compared. If a constant, helper or setting has "
        "changed, use a new folder."
        for reason, titles in _unverified(stored, asked).items()
    ]
    if stored.imports is None and (names := imports.named(asked.imports or {})):
        doubts.append(
            f"Cannot verify that the finished rows used {listing(names)} as now defined, since an "
            "earlier jaxopf began this folder. If any of that has changed, use a new folder."
        )
    return doubts
