"""The `risk` of an answer: how often its samples break limits, and how their values spread."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jaxopf.answers.tables import Columns, part_table
from jaxopf.engine.risk.margins import Tightened
from jaxopf.engine.risk.sampler import Sampled, Sampler
from jaxopf.errors import counted, listing
from jaxopf.io.codec import Part
from jaxopf.io.tables.shown_units import Units
from jaxopf.io.tables.table_text import Table
from jaxopf.study.solved.limit_names import scale_of

QUANTILES = {"p05": 0.05, "p50": 0.5, "p95": 0.95}
_STATISTICS = ("mean", "std", *QUANTILES)
_BINS = 50
#: A risk is clearly over its target past so many standard errors: for the one joint risk, and for
#: the worst of what may be hundreds of limits.
_JOINT_ERRORS, _PER_LIMIT_ERRORS = 3.0, 4.0
_Z_95 = 1.959964
#: A variance is a difference of sums, so under this share of the mean it is their rounding.
_NO_SPREAD = 3e-7


@dataclass(frozen=True, kw_only=True, eq=False)
class LimitRisk(Part):
    """One side of a limit that some sample breaks."""

    kind: str
    name: str
    side: str
    probability: float
    #: In `unit`, over the samples that break it.
    mean_excess: float
    worst_excess: float
    unit: str
    outage: int | None = None
    period: int | None = None

    @property
    def title(self) -> str:
        after = f" after losing branch {self.outage}" if self.outage else ""
        when = f" in period {self.period}" if self.period else ""
        return f"{self.name} ({self.side}){after}{when}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Spread(Part):
    """The distribution of a term, over the samples that have a power flow."""

    mean: float
    std: float
    p05: float
    p50: float
    p95: float
    #: A histogram: the share of those samples between each two edges.
    edges: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class PlainOptimum(Part):
    """The deterministic optimum, with no margins."""

    objective: float
    feasible: bool
    #: The share of samples that break any limit, and the one that most do.
    any: float
    worst: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Tightening(Part):
    """How the limits were tightened by margins, to meet a chance constraint."""

    rounds: int
    #: The risk that each limit was given.
    per_limit: float
    #: The limits whose two margins leave no range.
    crossed: list[str]


@dataclass(frozen=True, kw_only=True, eq=False)
class Risk(Part):
    """What the Monte Carlo samples of a probabilistic power flow show about a point."""

    samples: int
    diverged: int
    any: float
    any_interval: np.ndarray
    #: The most likely first.
    limits: list[LimitRisk]
    metrics: dict[str, Spread]
    bus: Columns
    branch: Columns
    gen: Columns
    target: float | None = None
    joint: bool | None = None
    #: Why the target is not kept, or empty if it is.
    missed: str | None = None
    plain: PlainOptimum | None = None
    tightening: Tightening | None = None


def risk_of(sampler: Sampler, sampled: Sampled, tightened: Tightened | None = None) -> Risk:
    """Sum up a point's samples: violation probabilities, distributions, and any missed target."""
    keys, tally = sampler.uncertainty.keys, sampled.tally
    with np.errstate(invalid="ignore", divide="ignore"):  # if no sample has a flow
        mean, square = np.array([tally.first, tally.second]) / (1 - tally.diverged_weight)
    std = np.sqrt((square - mean**2).clip(0))
    moments, count = np.array([mean, std * (std > _NO_SPREAD * np.abs(mean))]), len(sampler.terms)
    terms = np.r_[moments[:, :count], _quantiles(sampled.metrics, sampled)]
    tables = _tables(sampler, np.r_[moments[:, count:], _quantiles(sampled.values, sampled)])
    risk = Risk(
        samples=sampled.size,
        diverged=int(tally.diverged),
        any=float(tally.any_broken),
        any_interval=_wilson_interval(float(tally.any_broken), _effective_count(sampled)),
        limits=_limits(sampler, sampled),
        metrics={
            name: _spread(terms[:, k], sampled.metrics[k], sampled)
            for k, name in enumerate(sampler.terms)
        },
        bus=tables["bus"],
        branch=tables["branch"],
        gen=tables["gen"],
    )
    if keys.risk is None:
        return risk
    risk = replace(risk, target=keys.risk, joint=keys.joint)
    if tightened:
        risk = _with_tightening(risk, sampler, tightened)
    return replace(risk, missed=_missed(risk, sampled))


def _effective_count(sampled: Sampled) -> float:
    """Return how many samples of equal weight would tell as much (Kish)."""
    weights = sampled.weights
    return sampled.size if weights is None else float(weights.sum() ** 2 / (weights**2).sum())


def _wilson_interval(share: float, count: float) -> np.ndarray:
    """Return Wilson's 95% confidence interval for a share of so many samples."""
    z2_by_n = _Z_95**2 / count
    half = math.sqrt(z2_by_n * max(share * (1 - share), 0) + z2_by_n**2 / 4)
    return ((share + z2_by_n / 2 + np.array([-half, half])) / (1 + z2_by_n)).clip(0, 1)


def _with_flow(values: np.ndarray, sampled: Sampled) -> tuple[np.ndarray, np.ndarray | None]:
    """Keep the samples, on the last axis, that have a power flow; also return their weights."""
    has_flow = np.isfinite(sampled.metrics[0, : values.shape[-1]])
    weights = None if sampled.weights is None else sampled.weights[: len(has_flow)][has_flow]
    return values if has_flow.all() else values[..., has_flow], weights


def _quantiles(rows: np.ndarray, sampled: Sampled) -> np.ndarray:
    values, weights = _with_flow(rows, sampled)
    shares = np.array(list(QUANTILES.values()))
    if not values.shape[1]:
        return np.full((len(shares), len(values)), np.nan)
    if weights is not None:
        return np.asarray(np.quantile(values, shares, 1, weights=weights, method="inverted_cdf"))
    return np.sort(values)[:, np.ceil(shares * values.shape[1]).astype(int) - 1].T  # 5 times faster


def _spread(statistics: np.ndarray, term: np.ndarray, sampled: Sampled) -> Spread:
    values, weights = _with_flow(term, sampled)
    is_constant = not statistics[1] > 0
    span = (values[0] - 0.5, values[0] + 0.5) if is_constant and len(values) else None
    counts, edges = np.histogram(values, 1 if is_constant else _BINS, span, weights=weights)
    named = dict(zip(_STATISTICS, statistics.tolist(), strict=True))
    return Spread(**named, edges=edges, shares=counts / (counts.sum() or 1))


def _tables(sampler: Sampler, statistics: np.ndarray) -> dict[str, Columns]:
    """Name the [statistics, values] in the order that `sample_block` gives them."""
    grid, periods = sampler.study.grid, sampler.study.structure.n_periods
    numbers = {
        "bus": grid.bus_numbers,
        "branch": np.arange(1, len(grid.branch) + 1),
        "gen": np.arange(1, len(grid.gen) + 1),
    }
    tables: dict[str, Columns] = {}
    for table, labels in numbers.items():
        tables[table] = {table: np.tile(labels, periods or 1)}
        if periods:
            tables[table]["period"] = np.repeat(np.arange(1, periods + 1), len(labels))
    for table, name in (
        ("bus", "vm_{}_pu"),
        ("branch", "s_{}_mva"),
        ("gen", "pg_{}_mw"),
        ("gen", "qg_{}_mvar"),
    ):
        figures, statistics = np.split(statistics, [len(tables[table][table])], axis=1)
        if table == "bus":
            figures = np.where(np.tile(grid.bus_on, periods or 1), figures, np.nan)
        tables[table] |= dict(zip(map(name.format, _STATISTICS), figures, strict=True))
    return tables


def _limits(sampler: Sampler, sampled: Sampled) -> list[LimitRisk]:
    """List the sides of limits that some sample breaks, the most likely first."""
    shares = np.asarray(sampled.tally.broken)
    broken = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    named = {key: column.tolist() for key, column in sampler.sides.columns(broken).items()}
    return [
        LimitRisk(
            **{key: named[key][k] for key in ("kind", "name", "side", "unit")},
            probability=float(shares[side]),
            mean_excess=(scale := scale_of(sampler.study, named["unit"][k]))
            * float(sampled.tally.excess[side] / shares[side]),
            worst_excess=scale * float(sampled.worst[side]),
            outage=named["outage"][k] or None,
            period=named["period"][k] or None,
        )
        for k, side in enumerate(broken.tolist())
    ]


def _with_tightening(risk: Risk, sampler: Sampler, tightened: Tightened) -> Risk:
    """Add the margins' figures to a risk, and those of the optimum without them."""
    assert tightened.untightened is not None
    verdict, sampled = tightened.untightened
    plain = PlainOptimum(
        objective=verdict.objective(sampler.study.model) if verdict.has_flow else math.nan,
        feasible=verdict.feasible,
        any=float(sampled.tally.any_broken) if sampled else math.nan,
        worst=float(np.max(sampled.tally.broken, initial=0)) if sampled else math.nan,
    )
    crossed = dict.fromkeys(sampler.sides.columns(np.flatnonzero(tightened.crossed))["name"])
    tightening = Tightening(rounds=tightened.rounds, per_limit=tightened.share, crossed=[*crossed])
    return replace(risk, plain=plain, tightening=tightening)


def _missed(risk: Risk, sampled: Sampled) -> str:
    """Say how the risk is clearly over its target, if it is.

    The error is that of these samples, and of as many that set the margins.
    """
    assert risk.target is not None
    error = math.sqrt(2 * risk.target * (1 - risk.target) / _effective_count(sampled))
    most = risk.target + (_JOINT_ERRORS if risk.joint else _PER_LIMIT_ERRORS) * error
    lost, text = float(sampled.tally.diverged_weight), ""
    if lost > most:
        text = f"{_percent(lost)} of the samples have no power flow"
    elif risk.joint and risk.any > most:
        text = (
            f"{_percent(risk.any)} of the samples break a limit, most often {_named(risk.limits)}"
        )
    elif over := [limit for limit in risk.limits if limit.probability + lost > most]:
        text = f"too many samples break {_named(over)}"
    if not text:
        return ""
    text = f"the risk is over {_percent(risk.target)}: {text}"
    if crossed := risk.tightening and risk.tightening.crossed:
        text += f". No margins can keep it, as {listing(crossed, 3)} spreads wider than its range"
    return text


def crossing_notes(risk: Risk) -> list[str]:
    if not (risk.tightening and risk.tightening.crossed):
        return []
    share, names = _percent(risk.tightening.per_limit), listing(risk.tightening.crossed, 40)
    return [
        f"no margins can keep a risk of {share} at each side of {names}: the spread is wider than "
        "the range, so the forecast is held in between."
    ]


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _named(limits: list[LimitRisk]) -> str:
    return listing((f"{limit.title} in {_percent(limit.probability)}" for limit in limits), 3)


def risk_facts(
    risk: Risk, units: Units, minimised: str = "", value: float = math.nan
) -> dict[str, str]:
    """Sum a risk up for people. `value` is the answer's objective."""
    low, high = map(_percent, risk.any_interval)
    text = f"{_percent(risk.any)} of {risk.samples:,} samples break a limit ({low} to {high})"
    if risk.diverged:
        text += f", {risk.diverged:,} of them as they have no power flow"
    facts = {
        "Risk": text + "".join(f". Most often: {_named([limit])}" for limit in risk.limits[:1])
    }
    if risk.target is not None:
        scope = "any limit" if risk.joint else "each limit"
        outcome = "missed" if risk.missed else "kept, within the samples' error"
        facts["Target risk"] = f"{_percent(risk.target)} for {scope}: {outcome}"
    if (plain := risk.plain) and plain.feasible and risk.tightening:
        premium = units.amount(value - plain.objective, minimised, 4)
        facts["Plain optimum"] = (
            f"{units.amount(plain.objective, minimised, 10)}, so this point is {premium} over it. "
            f"There {_percent(plain.any)} break a limit, and {_percent(plain.worst)} the worst one"
        )
        facts["Margins"] = (
            f"for a risk of {_percent(risk.tightening.per_limit)} at each limit, after "
            f"{counted(risk.tightening.rounds, 'round')}. Runs and binding limits include them"
        )
    elif plain:
        facts["Plain optimum"] = "not feasible even at the forecast, so no margins were set"
    return facts


def risk_tables(risk: Risk) -> dict[str, Table]:
    places = [
        key for key in ("outage", "period") if any(getattr(limit, key) for limit in risk.limits)
    ]
    shown = ["name", "side", *places, "probability", "mean_excess", "worst_excess", "unit"]
    spreads = {
        term: [getattr(spread, key) for key in _STATISTICS] for term, spread in risk.metrics.items()
    }
    return {
        "Over the samples": {"statistic": list(_STATISTICS), **spreads},
        "Limits that samples break": part_table(risk.limits, shown) if risk.limits else {},
    }
