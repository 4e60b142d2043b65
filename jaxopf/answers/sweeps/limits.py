"""How often, and by how much, each limit breaks when one solution is held over scenarios."""

import json

import pandas as pd

from jaxopf.answers.sweeps.weights import mean_and_deviation
from jaxopf.io.sweep_manifest import PROBABILITY

_KEYS = ["name", "side", "unit"]


def broken_limits(rows: pd.DataFrame) -> pd.DataFrame:
    """Most often broken first. Shares are of all rows, with a power flow or not.

    Shares and means go by the rows' probabilities, if they have any.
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
