"""Significance tests between algorithms, with the run as the unit.

Run k draws the same numbers in every scenario, so its rows are lucky or unlucky together. Counting
them as separate pairs would make an algorithm beat itself.
"""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd

from jaxopf.answers.comparisons.statistics import NO_WINNER, SIGNIFICANCE

#: With fewer pairs, Wilcoxon's two-sided p-value cannot fall below SIGNIFICANCE.
FEWEST_RUNS = 6
_COLUMNS = ["test", "algorithms", "pairs", "p_value", "lower"]


def compare(paired: pd.DataFrame) -> pd.DataFrame:
    """Test a table with a column for each algorithm, indexed by scenario and run."""
    runs, names = count_runs(paired), list(paired)
    if runs < 2 or len(names) < 2:
        return pd.DataFrame([], columns=_COLUMNS)
    from scipy import stats  # slow to import, and most sweeps compare nothing

    found = []

    def record(test: str, between: str, p_value: float, lower: str) -> None:
        found.append((test, between, runs, p_value, lower if p_value < SIGNIFICANCE else NO_WINNER))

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
    return pd.DataFrame(found, columns=_COLUMNS)


def count_runs(paired: pd.DataFrame) -> int:
    return int(paired.index.get_level_values("run").nunique())
