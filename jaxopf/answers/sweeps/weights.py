"""Statistics of rows that count by their scenario's probability."""

import pandas as pd


def mean_and_deviation(
    values: pd.Series, weights: pd.Series, groups: list[pd.Series]
) -> tuple[pd.Series, pd.Series]:
    """By group, over the values that are known. Where all have a weight of 0 they count alike."""
    known = values.notna()
    weights = weights.where(known, 0.0)
    weights = weights.where(weights.groupby(groups).transform("sum") > 0, known.astype(float))
    shares = weights / weights.groupby(groups).transform("sum")
    parts = (values * shares).groupby(groups)
    squares = ((values - parts.transform("sum")) ** 2 * shares).groupby(groups).sum()
    return parts.sum(min_count=1), (squares**0.5).where(known.groupby(groups).sum() > 1)
