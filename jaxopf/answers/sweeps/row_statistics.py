"""Statistics of a sweep's rows: weighted means, broken limits, and tests between algorithms."""

import json
import warnings
from itertools import combinations

import numpy as np
import pandas as pd

from jaxopf.answers.comparisons.statistics import NO_WINNER, SIGNIFICANCE
from jaxopf.io.sweep_manifest import PROBABILITY

_KEYS = ["name", "side", "unit"]
#: With fewer pairs, Wilcoxon's two-sided p-value cannot fall below SIGNIFICANCE.
FEWEST_RUNS = 6
_COLUMNS = ["test", "algorithms", "pairs", "p_value", "lower"]


def mean_and_deviation(
    values: pd.Series, weights: pd.Series, groups: list[pd.Series]
) -> tuple[pd.Series, pd.Series]:
    """Return each group's weighted mean and standard deviation, over the values that are known.

    Where all have a weight of 0 they count alike.
    """
    known = values.notna()
    weights = weights.where(known, 0.0)
    weights = weights.where(weights.groupby(groups).transform("sum") > 0, known.astype(float))
    shares = weights / weights.groupby(groups).transform("sum")
    parts = (values * shares).groupby(groups)
    squares = ((values - parts.transform("sum")) ** 2 * shares).groupby(groups).sum()
    return parts.sum(min_count=1), (squares**0.5).where(known.groupby(groups).sum() > 1)


def broken_limits(rows: pd.DataFrame) -> pd.DataFrame:
    """Tabulate how often, and by how much, each limit breaks for a fixed solution over scenarios.

    The most often broken is first. Shares are of all rows, with a power flow or not. Shares and
    means go by the rows' probabilities, if they have any.
    """
    breaks = pd.DataFrame(
        [
            limit | {"scenario": scenario}
            for scenario, text in zip(rows.scenario, rows.broken_limits.fillna("[]"), strict=True)
            for limit in json.loads(text)
        ],
        columns=[*_KEYS, "excess", "scenario"],
    )
    table = (
        breaks.sort_values("excess", ascending=False, kind="stable")
        .groupby(_KEYS, as_index=False)
        .agg(
            rows=("excess", "size"),
            mean_excess=("excess", "mean"),
            worst_excess=("excess", "max"),
            worst_scenario=("scenario", "first"),
        )
    )
    table.insert(len(_KEYS) + 1, "share", table.rows / max(len(rows), 1))
    if PROBABILITY in rows and len(breaks):
        weights = breaks.scenario.map(rows.set_index("scenario")[PROBABILITY])
        groups = [breaks[key] for key in _KEYS]
        table["share"] = weights.groupby(groups).sum().to_numpy() / rows[PROBABILITY].sum()
        table["mean_excess"] = mean_and_deviation(breaks.excess, weights, groups)[0].to_numpy()
    return table.sort_values("share", ascending=False, kind="stable", ignore_index=True)


def compare(paired: pd.DataFrame) -> pd.DataFrame:
    """Test algorithms against each other, by Wilcoxon's and Friedman's tests.

    `paired` has a column for each algorithm, and is indexed by scenario and run. The run is the
    unit: run k draws the same numbers in every scenario, so its rows are lucky or unlucky together.
    Counting them as separate pairs would make an algorithm beat itself.
    """
    runs, names = count_runs(paired), list(paired)
    if runs < 2 or len(names) < 2:
        return pd.DataFrame([], columns=_COLUMNS)
    from scipy import stats  # slow to import, and most sweeps compare nothing

    results = []

    def record(test: str, between: str, p_value: float, lower: str) -> None:
        results.append(
            (test, between, runs, p_value, lower if p_value < SIGNIFICANCE else NO_WINNER)
        )

    with warnings.catch_warnings(action="ignore"):  # SciPy warns of ties and small samples
        for a, b in combinations(names, 2):
            # A mean would be decided by the one scenario with the largest penalty.
            difference = (paired[a] - paired[b]).groupby("run").median()
            p_value = stats.wilcoxon(difference).pvalue if difference.any() else 1.0
            untied = difference[difference != 0]
            lean = (np.sign(untied) * untied.abs().rank()).sum()
            record("Wilcoxon", f"{a} / {b}", p_value, a if lean < 0 else b)
        if len(names) > 2:
            ranks = paired.rank(axis=1).groupby("run").mean()
            all_tied = ranks.nunique(axis=1).eq(1).all()
            p_value = 1.0 if all_tied else stats.friedmanchisquare(*ranks.to_numpy().T).pvalue
            record("Friedman", "all", p_value, ranks.rank(axis=1).mean().idxmin())
    return pd.DataFrame(results, columns=_COLUMNS)


def count_runs(paired: pd.DataFrame) -> int:
    return int(paired.index.get_level_values("run").nunique())
