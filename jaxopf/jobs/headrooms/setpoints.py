"""A study with its controls fixed, either as they are given or at the case's own setpoints."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.units import with_slacks
from jaxopf.grid.validate import check_for_flow
from jaxopf.study.definition import Study
from jaxopf.study.keys.spec import Spec
from jaxopf.study.overlay import overlaid
from jaxopf.study.structure import build_structure

#: The keys whose controls a case has no setpoints for.
_NEED_CONTROLS = ("taps", "compensators", "place", "switches", "storage")


class FixedControls(NamedTuple):
    """A study with fixed controls. The P of each unit but the slacks is among the controls."""

    study: Study
    x: np.ndarray
    #: [periods, bus rows] of MW + j MVAr, from units that hold no voltage.
    fed: np.ndarray
    notes: list[str]


def with_given_controls(study: Study, x: np.ndarray) -> FixedControls:
    """Fix a study's controls at x. The units of a fixed dispatch become controls too."""
    grid, timeline, dispatch = study.grid, study.timeline, study.structure.dispatch
    if len(dispatch.fixed_units):
        power = dispatch.fixed_mw(grid, timeline.p_limits(grid) if timeline else None)
        x = np.r_[power[..., dispatch.fixed_units].ravel() / grid.base_mva, x]
        study = _rebuilt(study, {})
    return FixedControls(
        study, x, np.zeros((study.model.network.n_periods, len(grid.bus)), complex), []
    )


def at_own_setpoints(study: Study) -> FixedControls:
    """Take the case as `power_flow` does, and each unit as far as it is available."""
    spec, defaults = study.spec, Spec()
    check_for_flow(grid := overlaid(study.case, spec), False)
    grid, timeline = with_slacks(grid), study.timeline
    power = np.tile(grid.gen[:, col.PG], (study.model.network.n_periods, 1))
    if timeline:
        derated = list(timeline.available)
        power[:, derated] = np.minimum(power, timeline.p_limits(grid)[..., 1])[:, derated]
    notes, stated = [], spec.model_dump(include=set(_NEED_CONTROLS), exclude_defaults=True)
    if unset := [f"[{key}]" for key in _NEED_CONTROLS if stated.get(key)]:
        notes.append(
            "no controls are given, so the grid is as the case has it, without the study's "
            f"{listing(unset)}."
        )
    try:
        study = _rebuilt(study, {key: getattr(defaults, key) for key in _NEED_CONTROLS})
    except InputError as refusal:
        raise InputError(
            f"With no controls given, the grid has no {listing(unset)}. Then {refusal}"
        ) from None

    kind, fed = grid.bus[:, col.BUS_TYPE], np.zeros((len(power), len(grid.bus)), complex)
    if len(steady := np.flatnonzero(grid.gen_on & (kind[grid.gen_bus] == col.PQ))):
        np.add.at(fed.T, grid.gen_bus[steady], (power + 1j * grid.gen[:, col.QG]).T[steady])
        notes.append(
            f"generator {listing(steady + 1)} is on a load bus, so it keeps its Q and holds no "
            "voltage. Its own limits are left out."
        )
    gen = grid.gen.copy()
    gen[steady, col.GEN_STATUS] = 0
    grid = replace(grid, gen=gen)
    study = study.varied(grid, structure := build_structure(grid, study.spec))
    if len(slacks := np.flatnonzero(kind == col.REF)) != len(structure.slack_units):
        raise InputError(
            f"The case's setpoints need one slack in each island, and the case has bus "
            f"{listing(grid.bus_numbers[slacks])}. Give the others type 2, or give controls."
        )
    magnitude = np.zeros(len(grid.bus))
    magnitude[grid.gen_bus[grid.gen_on]] = gen[grid.gen_on, col.VG]  # the last unit of a bus wins
    voltages = np.tile(magnitude[structure.vg_buses], len(power))
    x = np.r_[power[:, structure.pg_units].ravel() / grid.base_mva, voltages]
    return FixedControls(study, x, fed, notes)


def _rebuilt(study: Study, keys: dict[str, object]) -> Study:
    """Build a study again with these keys, a free dispatch, and an objective that any grid has."""
    keys = keys | {"dispatch": "free", "objective": "loss", "uncertainty": None}
    limits = {user.name: user.function for user in study.model.user_limits}
    return Study.build(study.name, study.case, study.spec.model_copy(update=keys), {}, limits)
