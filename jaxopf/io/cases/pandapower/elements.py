"""Read a net's element tables, whose optional columns may be missing or hold gaps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxopf.errors import listing

if TYPE_CHECKING:
    from pandas import DataFrame


def column(table: DataFrame, name: str, default: float = np.nan) -> np.ndarray:
    if name not in table:
        return np.full(len(table), default, float)
    given = table[name].notna().to_numpy()
    values = np.full(len(table), default, float)
    values[given] = table[name].to_numpy()[given]
    return values


def flag(table: DataFrame, name: str, default: bool = False) -> np.ndarray:
    return column(table, name, default) != 0


def in_service(table: DataFrame) -> DataFrame:
    return table[flag(table, "in_service", True)]


def notes_on(element: str, table: DataFrame, rows: np.ndarray, remark: str) -> list[str]:
    """Return one sentence that names the flagged rows by their index, or none."""
    return [f"{element} {listing(table.index[rows].unique())}{remark}"] if rows.any() else []


def within_limits(table: DataFrame, power: str) -> np.ndarray:
    """Return `p_mw` or `q_mvar`, before scaling, clipped to the element's own limits."""
    low, high = column(table, f"min_{power}", -np.inf), column(table, f"max_{power}", np.inf)
    return column(table, power).clip(low, high)
