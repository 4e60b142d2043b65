"""Statistics and tests over a comparison's runs. An infeasible run is behind every feasible one."""

import math
import warnings
from itertools import combinations, count

import numpy as np
import pandas as pd

from jaxopf.answers.comparisons.columns import TARGETS
from jaxopf.errors import counted

SIGNIFICANCE = 0.05
#: Enough for Holm's correction over a billion tests.
_AMPLE_RUNS = 30
NO_WINNER, ALL_CASES = "neither", "(all)"
_TEST_COLUMNS = ["case", "algorithm", "rival", "p_value", "p_holm", "a12", "better"]


def standing(runs: pd.DataFrame) -> pd.Series:
    """Rank the runs of each case: by objective if feasible, and after those by violation."""
    value = runs.objective.where(runs.feasible, runs.violation_pu).fillna(np.inf)
    keys = runs[["case"]].assign(behind=~runs.feasible, value=value)
    order = keys.groupby(["case", "behind", "value"]).ngroup()
    return order.groupby(runs.case).rank()


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Tabulate each algorithm's objective, gap and effort on each case.

    Medians are over all runs, so there is none unless most runs have the figure.
    """
    filled = runs[["gap", *TARGETS]].assign(objective=runs.objective.where(runs.feasible))
    keys = [runs.case, runs.algorithm]
    medians = filled.fillna(np.inf).groupby(keys, sort=False).median().replace(np.inf, np.nan)
    feasible, groups = (table.groupby(keys, sort=False) for table in (filled, runs))
    return pd.DataFrame(
        {
            "runs": groups.size(),
            "feasible_share": groups.feasible.mean(),
            "best": feasible.objective.min(),
            "median": medians.objective,
            "mean": feasible.objective.mean(),
            "worst": feasible.objective.max(),
            "std": feasible.objective.std(),
            "best_gap": feasible.gap.min(),
            "median_gap": medians.gap,
            **{name: medians[name] for name in TARGETS},
            "seconds": groups.seconds.median(),
        }
    ).reset_index()


def front_summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Tabulate each algorithm's hypervolume, IGD+ and spacing on each case.

    A run with no feasible point has a hypervolume of 0, and counts in no IGD+ but the median.
    """
    keys = [runs.case, runs.algorithm]
    groups = runs.groupby(keys, sort=False)
    filled = runs[["hypervolume", "igd_plus", "spacing"]].astype(float).fillna(np.inf)
    medians = filled.groupby(keys, sort=False).median().replace(np.inf, np.nan)
    columns = {"runs": groups.size(), "feasible_share": groups.feasible.mean()}
    for name, best, worst in (("hypervolume", "max", "min"), ("igd_plus", "min", "max")):
        columns |= {
            f"best_{name}": groups[name].agg(best),
            f"median_{name}": medians[name],
            f"mean_{name}": groups[name].mean(),
            f"worst_{name}": groups[name].agg(worst),
            f"std_{name}": groups[name].std(),
        }
    columns |= {"median_spacing": medians.spacing, "median_points": groups.points.median()}
    return pd.DataFrame(columns | {"seconds": groups.seconds.median()}).reset_index()


def mean_ranks(runs: pd.DataFrame) -> pd.DataFrame:
    """Friedman's ranks and test, with run k of each algorithm as a block.

    Over several cases each case is a block, as in Demšar (2006): more runs of the same cases say no
    more about other cases. Its mean ranks give its order.
    """
    from scipy import stats  # slow to import

    names = list(runs.algorithm.unique())
    table = runs.assign(standing=standing(runs)).pivot(
        index=["case", "run"], columns="algorithm", values="standing"
    )
    ranks = table.reindex(columns=names).dropna().rank(axis=1)
    cases = [case for case in runs.case.unique() if case in ranks.index.get_level_values("case")]
    blocks = {case: ranks.loc[case] for case in cases}
    if len(cases) > 1:
        blocks[ALL_CASES] = ranks.groupby("case").sum().rank(axis=1)
    rows = []
    for case, block in blocks.items():
        p_value = np.nan
        if len(names) > 2 and len(block) > 1:
            is_tied = block.nunique(axis=1).eq(1).all()
            p_value = 1.0 if is_tied else stats.friedmanchisquare(*block.to_numpy().T).pvalue
        rows += [(case, *pair, p_value) for pair in block.mean().sort_values(kind="stable").items()]
    return pd.DataFrame(rows, columns=["case", "algorithm", "mean_rank", "friedman_p"])


def pairwise(runs: pd.DataFrame, focus: str | None = None) -> pd.DataFrame:
    """Mann-Whitney tests of each two, or of one against each rival. Holm's correction is by case.

    `a12` (Vargha and Delaney) is the chance that a run of the algorithm beats one of its rival.
    """
    rows = []
    for case, standings in standing(runs).groupby(runs.case, sort=False):
        samples = dict(iter(standings.groupby(runs.algorithm, sort=False)))
        pairs = list(combinations(samples, 2))
        if focus is not None:
            pairs = [(focus, name) for name in samples if name != focus and focus in samples]
        tests = [_mann_whitney(samples[a].to_numpy(), samples[b].to_numpy()) for a, b in pairs]
        corrected = holm(np.array([p for p, _ in tests]))
        for (a, b), (p, a12), adjusted in zip(pairs, tests, corrected, strict=True):
            better = NO_WINNER if adjusted >= SIGNIFICANCE else a if a12 > 0.5 else b
            rows.append((case, a, b, p, adjusted, a12, better))
    return pd.DataFrame(rows, columns=_TEST_COLUMNS)


def _mann_whitney(sample: np.ndarray, rivals: np.ndarray) -> tuple[float, float]:
    """Return the Mann-Whitney p-value, and the chance that a run of the sample beats a rival's.

    With ties SciPy approximates, and for few runs may give a p that no ordering of them has.
    """
    from scipy import stats

    with warnings.catch_warnings(action="ignore"):  # of ties
        test = stats.mannwhitneyu(rivals, sample)
    least = 2 / math.comb(len(sample) + len(rivals), len(sample))
    p_value = max(float(np.nan_to_num(test.pvalue, nan=1.0)), least)
    return p_value, test.statistic / (len(sample) * len(rivals))


def too_few_runs(algorithms: int, runs: int) -> str:
    """Return a warning if the runs are so few that not even winning all would be significant."""

    def can_differ(runs: int, tests: int) -> bool:
        won = np.arange(runs)
        return _mann_whitney(won, won + len(won))[0] * tests < SIGNIFICANCE

    def needed(tests: int) -> int:
        return next(more for more in count(runs) if can_differ(more, tests))

    pairs = math.comb(algorithms, 2)
    if not pairs or runs >= _AMPLE_RUNS or can_differ(runs, pairs):
        return ""
    text = f"With {counted(runs, 'run')}, no two of the {algorithms} algorithms can differ "
    if pairs == 1:
        return text + f"significantly: that takes {needed(1)} runs."
    text += f"after Holm's correction for {pairs:,} tests: that takes {needed(pairs)} runs. "
    if (fewer := needed(algorithms - 1)) == runs:
        return text + "They are enough to test one algorithm against each rival."
    return text + f"Testing one algorithm against each rival takes {fewer}."


def holm(p_values: np.ndarray) -> np.ndarray:
    """Apply the Holm-Bonferroni correction to p-values."""
    order = np.argsort(p_values)
    rising = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(rising, 1.0)[np.argsort(order)]
