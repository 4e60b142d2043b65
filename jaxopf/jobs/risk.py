"""What `[uncertainty]` adds to the jobs that take it, and what the others say of it."""

import hashlib
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from jaxopf.answers.risk import Risk, risk_of
from jaxopf.engine import progress
from jaxopf.engine.risk.margins import Tightened
from jaxopf.engine.risk.sampler import Purpose, Sampler
from jaxopf.errors import InputError, UnmodelledWarning, listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import bus_total
from jaxopf.io.tables.series.scenarios import read_scenarios
from jaxopf.io.tables.spreadsheet import Frame
from jaxopf.runtime.hardware import Hardware
from jaxopf.study.definition import Study
from jaxopf.study.keys.spec import Spec

#: What `flow` leaves out of a study.
_NOT_IN_A_FLOW: tuple[str, ...] = ("constraints", "dispatch", "hold_q_limits", "secure")
_NOT_IN_A_FLOW += ("taps", "compensators", "place", "switches")


def with_samples(study: Study) -> Study:
    """Read a study's table of samples, if it has one, and check its uncertainty."""
    if (keys := study.spec.uncertainty) is None:
        return study
    if (source := keys.table) is not None:
        if not isinstance(source, str | Path | Frame):
            raise InputError("uncertainty.table must be the path of a table, or a DataFrame.")
        table = read_scenarios(source, study.grid, bool(study.timeline))
        # Stored answers tell by this label whether they had the same samples.
        numbers = [np.asarray(part, "<f8").tobytes() for part in jax.tree.leaves(table[1:])]
        digest = hashlib.sha256(b"".join(numbers)).hexdigest()[:12]
        label = f"{len(table.labels):,} rows, with the digest {digest}"
        spec = study.spec.model_copy(
            update={"uncertainty": keys.model_copy(update={"table": label})}
        )
        study = replace(study, spec=spec, samples=table)
    assert study.uncertainty is not None
    study.uncertainty.check()
    return study


def assessed(sampler: Sampler, x: np.ndarray, show: bool, safe: Tightened | None = None) -> Risk:
    """Estimate the risk of some controls by sampling.

    Controls that margins were set for are judged on samples that set none.
    """
    purpose = Purpose.JUDGING if safe else Purpose.ASSESSING
    with progress.bar(show, "Sampling", sampler.count(purpose)) as tick:
        return risk_of(sampler, sampler.sample(x, purpose, tick), safe)


def of_flow(
    name: str,
    read: Grid,
    spec: Spec,
    first: Grid,
    solved: Grid,
    q_limited: bool,
    device: str | Hardware,
    show: bool,
) -> tuple[Risk, list[str]]:
    """Sample around a solved `power_flow`, which began at `first`. Return the risk and notes."""
    flow_keys = {key: getattr(Spec(), key) for key in _NOT_IN_A_FLOW} | {"objective": "loss"}
    study = with_samples(Study.build(name, read, spec.model_copy(update=flow_keys), {}, {}))
    structure, kind = study.structure, first.bus[:, col.BUS_TYPE]
    if set(slacks := np.flatnonzero(kind == col.REF)) != set(first.gen_bus[structure.slack_units]):
        raise InputError(
            f"uncertainty needs one slack in each island, and the flow has bus "
            f"{listing(first.bus_numbers[slacks])}. Give the others type 2."
        )
    magnitude, regulates = (
        solved.bus[:, col.VM].copy(),
        first.gen_on & (kind[first.gen_bus] != col.PQ),
    )
    magnitude[first.gen_bus[regulates]] = first.gen[regulates, col.VG]
    x = np.r_[
        solved.gen[structure.pg_units, col.PG] / first.base_mva, magnitude[structure.vg_buses]
    ]
    # A unit on a load bus keeps its Q, as one does whose limits are both that.
    band, keeps_q = study.model.bands["gen_q"], (kind[structure.vg_buses] == col.PQ)[:, None]
    q = bus_total(solved, solved.gen[:, col.QG])[structure.vg_buses, None] / first.base_mva
    lower, upper = band[:2] if q_limited else (-np.inf, np.inf)
    ranges = band._replace(lower=np.where(keeps_q, q, lower), upper=np.where(keeps_q, q, upper))
    sampler = Sampler(study, device, ranges if q_limited or keeps_q.any() else None)
    return assessed(sampler, x, show), list(sampler.uncertainty.notes())


def leave_out(study: Study, job: str, may_drop_risk: bool = False) -> None:
    """Say that a job takes the forecast alone. One that would ignore a target refuses it."""
    if (keys := study.spec.uncertainty) is None:
        return
    if keys.risk is not None and not may_drop_risk:
        raise InputError(
            f"uncertainty.risk: {job} sets no margins, as solve and compare do. Set "
            'risk = "none" to go without.'
        )
    message = f"{study.name}: {job} takes the forecast alone, and leaves [uncertainty] out."
    warnings.warn(message, UnmodelledWarning, stacklevel=3)
