"""Audit a published objective against the controls that were printed with it.

This also replays controls with Q limits enforced, by PV-PQ switching.
"""

from dataclasses import replace

import numpy as np

from jaxopf.answers.reviews.audit import Audit, Nearest, OtherReading, QLimitedBus
from jaxopf.answers.reviews.bound import BoundContent
from jaxopf.engine import pipeline
from jaxopf.engine.judging import verdicts, verdicts_with_pivoting
from jaxopf.engine.progress import no_tick
from jaxopf.engine.refinement import refining
from jaxopf.engine.settings import Settings, choose_settings
from jaxopf.errors import InputError
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import bus_total
from jaxopf.io.tables.digits import Claim, last_digits
from jaxopf.io.tables.printed_names import Reading
from jaxopf.jobs.bound import bound_of
from jaxopf.jobs.power_flow import FlowRun, run_flow
from jaxopf.model.model import Model
from jaxopf.model.terms import COUNTED_ONCE, DISTANCE, PEAKS
from jaxopf.model.verdict import Verdict
from jaxopf.optimum.attempts import COLD, attempt_from
from jaxopf.relax.bound import NoBoundError
from jaxopf.runtime.hardware import Hardware
from jaxopf.study import confine
from jaxopf.study.controls.compensators import unstated_readings
from jaxopf.study.definition import Study
from jaxopf.study.solved.grid import by_period, in_pieces, stacked_with_controls

_MOST_DECIMALS = 10
#: The most voltages in all the verdicts that are in memory at once.
_MOST_VOLTAGES = 2_000_000
#: A voltage or ratio of 1 or 1.1 is a setting: nobody rounds them so far.
_COARSEST_PU = 0.01


def _half_digits(study: Study, reading: Reading) -> np.ndarray:
    """Half of each control's last digit, in p.u."""
    controls, structure = study.model.controls, study.structure
    on_bound = np.logical_or(*np.isclose(reading.x, study.model.control_limits, 1e-13, 0))
    places = np.arange(len(reading.x))
    # A bus's number or a branch's row has no decimals to tell of.
    is_site = np.isin(places, controls.site_controls)
    printed = [None if site else text for text, site in zip(reading.printed, is_site, strict=True)]
    digits = last_digits(
        printed, [of_kind.ravel() for _, of_kind in structure.by_kind(places)], on_bound
    )
    for kind, of_kind in structure.by_kind(digits):
        if kind.unit in ("p.u.", ""):
            of_kind.clip(max=_COARSEST_PU, out=of_kind)
    finest = 10.0**-_MOST_DECIMALS / structure.engineering_scale(study.grid)
    return 0.5 * np.where(digits > 0, np.maximum(digits, finest), 0)


def audit(
    study: Study,
    verdict: Verdict,
    reading: Reading,
    claim: Claim,
    hardware: Hardware,
    limits_q: bool,
) -> tuple[Audit, BoundContent | None]:
    """Compare a claim with the true objective and a lower bound, and see what rounding explains."""
    bound, no_bound = None, ""
    try:
        bound = bound_of(study, hardware=hardware)
    except NoBoundError as refusal:
        no_bound = refusal.reason
    except InputError as refusal:
        no_bound = str(refusal).rstrip(".")
    difference = verdict.objective(study.model) - claim.value
    half = _half_digits(study, reading)
    leeway = _rounding_leeway(study.model, verdict, half, claim, hardware)
    matches, others = abs(difference) <= claim.rounding, []
    explained = abs(difference) <= claim.rounding + leeway
    if not matches:
        others = _other_readings(study, reading.x, half, claim, hardware, limits_q, explained)
    within = nearest = None
    if not verdict.feasible and not study.timeline:
        settings = choose_settings(study, "rao3", generations=0)
        within = _is_feasible_within(study, verdict, half, settings, hardware)
        if bound is None or bound.status != "infeasible":
            nearest = _nearest(study, verdict, settings, hardware)
    audited = Audit(
        claimed=claim.value,
        difference=difference,
        matches=matches,
        rounding_reach=leeway,
        rounding_explains_value=explained,
        rounding_explains_limits=within,
        nearest=nearest,
        under_bound=None if bound is None else claim.value + claim.rounding < bound.value,
        no_bound=no_bound,
        last_digits={
            kind.key: float(f"{2 * of_kind.max() * kind.scale(study.grid):.3g}")
            for kind, of_kind in study.structure.by_kind(half)
            if of_kind.any()
        },
        other_readings=others or None,
    )
    return audited, bound


def _rounding_leeway(
    model: Model, verdict: Verdict, half: np.ndarray, claim: Claim, hardware: Hardware
) -> float:
    """Return how far the controls' last digits can move the objective towards the claim."""
    if not verdict.has_flow:
        return np.nan
    (lower, upper), steps, x = model.control_limits, model.controls.steps, verdict.x
    # What rounds to a step, or to its only value, was exactly that.
    exact = np.where(lower == upper, lower, np.nan)
    whole = ((x[steps.control] - steps.origin) / steps.size).round()
    is_coarse = steps.size > 2 * half[steps.control] * (1 - 1e-9)
    exact[steps.control[is_coarse]] = (steps.origin + steps.size * whole)[is_coarse]
    is_exact = np.abs(exact - x) <= half * (1 + 1e-9)
    # Both ways, as the objective may have a kink or a jump right there.
    moves = np.where(is_exact, [exact - x, np.zeros(len(x))], [half, -half])
    # A control moves in all periods at once, as each period's terms depend on its own alone.
    place = np.asarray(model.periods.place) if model.periods else np.arange(len(x))[:, None]
    trials = np.argwhere((np.abs(moves[:, place]) > 1e-15).any(-1))
    objective, changes = verdict.objective(model), np.zeros(moves.shape)
    for group in np.array_split(
        trials, 1 + len(trials) * verdict.voltage.re.size // _MOST_VOLTAGES
    ):
        points = [x + moves[side] * np.isin(np.arange(len(x)), place[k]) for side, k in group]
        judged = verdicts([model] * len(points), points, hardware)
        for (side, k), moved in zip(group, judged, strict=True):
            np.add.at(changes[side], place[k], _changes(model, verdict, moved))
    towards = np.where(np.isfinite(changes), changes, 0) * np.copysign(1, claim.value - objective)
    return float(towards.max(0, initial=0).sum())


def _changes(model: Model, old: Verdict, new: Verdict) -> np.ndarray:
    """Return the change of the objective, by the period that it comes from."""
    if not (model.periods and old.rates and new.rates):
        return np.array([new.objective(model) - old.objective(model)])
    changes = np.zeros(model.periods.count)
    for name, weight in model.weights.items():
        if name in PEAKS or name in COUNTED_ONCE:
            changes[old.rates[name].argmax()] += weight * (new.metrics[name] - old.metrics[name])
        else:
            hours = np.asarray(model.periods.counted_hours)
            changes += weight * hours * (new.rates[name] - old.rates[name])
    return np.where(new.converged, changes, np.nan)


def _other_readings(
    study: Study,
    x: np.ndarray,
    half: np.ndarray,
    claim: Claim,
    hardware: Hardware,
    limits_q: bool,
    is_near: bool,
) -> list[OtherReading]:
    """Try the compensators as other programs take them. `is_near`: rounding explains the claim."""
    readings = []
    for keys in unstated_readings(study.grid, study.spec):
        if is_near and "model" in keys:  # not worth its compile
            break
        other = study.with_compensators(keys)
        reached = with_q_limits_enforced(other, x) if limits_q else ""
        point = x if isinstance(reached, str) else reached[0]
        (verdict,) = verdicts_with_pivoting([other], [point], hardware)
        difference = abs(verdict.objective(other.model) - claim.value)
        leeway = _rounding_leeway(other.model, verdict, half, claim, hardware)
        readings.append(
            OtherReading(
                compensators=dict(keys),
                objective=verdict.objective(other.model) if verdict.has_flow else np.nan,
                feasible=verdict.feasible,
                matches=difference <= claim.rounding,
                rounding_explains_value=difference <= claim.rounding + leeway,
            )
        )
        is_near |= readings[-1].rounding_explains_value
    return readings


def _measuring_from(study: Study, x: np.ndarray, weight: float) -> Study:
    """Return the study with its sites fixed, and the distance from x as its objective."""
    model = confine.at_sites(study.model, x)
    span = model.controls.upper - model.controls.lower
    origin = np.array([x, np.divide(1, span, out=np.zeros_like(span), where=span > 0)])
    return replace(
        study, model=replace(model, origin=origin, weights={DISTANCE: np.float64(weight)})
    )


def _is_feasible_within(
    study: Study, verdict: Verdict, half: np.ndarray, settings: Settings, hardware: Hardware
) -> bool:
    """Tell whether a feasible point lies within the rounding of the printed controls."""
    anywhere = _measuring_from(study, verdict.x, 0.0)
    region = confine.within_pieces(anywhere, verdict.pg)
    if len((steps := region.controls.steps).control):
        whole = ((verdict.x[steps.control] - steps.origin) / steps.size).round()
        region = confine.between_steps(region, *[whole.clip(steps.lowest, steps.highest)] * 2)
    within = confine.within_radius(region, verdict.x, half * (1 + 1e-9))
    if within is None or not verdict.has_flow:
        return False
    (refinement,) = refining.run_once(
        [attempt_from(anywhere.model, within, verdict)], settings, hardware
    )
    return refinement.verdict.feasible


def _nearest(
    study: Study, verdict: Verdict, settings: Settings, hardware: Hardware
) -> Nearest | None:
    """Find the nearest feasible point, and the control that moves furthest to get there."""
    near = _measuring_from(study, verdict.x, 1.0)
    start = pipeline.Outcome(verdicts([near.model], [verdict.x], hardware)[0])
    (outcome,) = pipeline.refined(
        [near], [start], [COLD], settings, hardware, no_tick, explores=False
    )
    if not (point := outcome.final).feasible:
        return None
    names, scale = (
        study.structure.names(study.grid, True),
        study.structure.engineering_scale(study.grid),
    )
    span = np.maximum(study.model.controls.upper - study.model.controls.lower, 1e-6)
    furthest = int(np.argmax(np.abs(point.x - verdict.x) / span))
    return Nearest(
        objective=point.objective(study.model),
        control=names[furthest],
        move=float(((point.x - verdict.x) * scale)[furthest]),
        named_controls=dict(zip(names, (point.x * scale).tolist(), strict=True)),
    )


# Replay controls with PV-PQ switching: a bus past a Q limit gives up its voltage.


def _limited_flow(study: Study, grid: Grid) -> FlowRun:
    # A slack that gives up its role stops following the loss, which a fixed dispatch cannot.
    keeps_role = bool(len(study.structure.dispatch.fixed_units))
    return run_flow(grid, True, (grid.bus[:, col.BUS_TYPE] == col.REF) & keeps_role)


def with_q_limits_enforced(
    study: Study, x: np.ndarray
) -> tuple[np.ndarray, list[QLimitedBus]] | str:
    """Enforce Q limits by PV-PQ switching, and return controls that give the same state without it.

    Also return the switched buses. If that power flow fails, return the reason alone.
    """
    grid, structure = stacked_with_controls(study, x), study.structure
    if (run := _limited_flow(study, grid)).reason:
        alone = in_pieces(study, grid, 1) if study.timeline else ()
        reasons = enumerate((_limited_flow(study, period_grid).reason for period_grid in alone), 1)
        return next((f"in period {t}, {reason}" for t, reason in reasons if reason), run.reason)
    if not run.limited.any():
        return x, []
    scale, total_q = structure.engineering_scale(grid), bus_total(grid, run.grid.gen[:, col.QG])
    buses, gens = (by_period(study, table) for table in (run.grid.bus, run.grid.gen))
    values = []
    for kind, of_kind in structure.by_kind(x * scale):
        if of_kind.ndim == 1:
            values.append(kind.in_solved_case(run.grid, of_kind))
        else:
            cases = (replace(study.grid, bus=b, gen=g) for b, g in zip(buses, gens, strict=True))
            values += map(kind.in_solved_case, cases, of_kind)
    size = len(study.grid.bus)
    switched = [
        QLimitedBus(
            bus=int(study.grid.bus_numbers[row % size]),
            set_pu=float(grid.bus[row, col.VM]),
            reached_pu=float(run.grid.bus[row, col.VM]),
            qg_mvar=float(total_q[row]),
            period=row // size + 1 if study.timeline else None,
        )
        for row in np.flatnonzero(run.limited).tolist()
    ]
    return np.concatenate(values) / scale, switched
