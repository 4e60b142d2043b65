"""Find the rows of a table that only sum up others, by their values and their labels."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxopf.io.tables.digits import Printed, as_written

_SUM = re.compile(
    r"\b(?:(?:sub)?total[se]?|sum(?:s|me|a)?|somme|gesamt)\b|[\u03c3∑]|合计|合計|总计"
)
_MEAN = re.compile(r"\b(?:averages?|avg|mean|median|mittel(?:wert)?|moyenne|promedio)\b|平均")
_EXTREME = re.compile(r"\b(?:peak|(?:max|min)(?:imum)?|highest|lowest)\b")
_BASE = re.compile(r"\b(?:base(?:line)?|nominal|normal|reference)\b")
#: How many of the last rows may be a table's foot, and how many others are looked at.
_FOOT, _MOST_ODD_ROWS = 3, 50
#: Of the rows above, those that show how many decimals a column has.
_SAMPLE = 24


class SummaryRow(NamedTuple):
    position: int
    #: What it is, to follow "it".
    finding: str
    #: If not, an honest table could have such a row by chance.
    is_certain: bool


def summary_rows(labels: Sequence[str], values: np.ndarray) -> Iterator[SummaryRow]:
    """Yield the rows that seem to be a total, an average or an extreme of others.

    `values` is [rows, columns]. The more a label stands out, the less its values must show.
    """
    names = [label.lower().replace("_", " ") for label in labels]
    is_numbered = np.array([any(map(str.isdigit, name)) for name in names])
    is_word = {name: _is_summary_word(name) for name in set(names)}
    named = np.array([is_word[name] for name in names])
    odd = named | (~is_numbered if 2 * is_numbered.sum() > len(names) else False)
    odd |= np.array([not name for name in names]) & (2 * names.count("") < len(names))
    foot = range(max(0, len(names) - _FOOT), len(names))
    for at in sorted({*np.flatnonzero(odd)[:_MOST_ODD_ROWS].tolist(), *foot}):
        name, row = names[at], values[at]
        above = values[:at][~odd[:at]]
        since = values[max(np.flatnonzero(odd[:at]), default=-1) + 1 : at]
        verdict = None
        if odd[at] and not _BASE.search(name):
            blocks = [above, since] + ([values[~odd]] if _SUM.search(name) else [])
            is_last = bool(odd[at:].all())
            findings = (_of_odd_row(name, row, rows, is_last) for rows in blocks if len(rows) > 1)
            if finding := next(filter(None, findings), ""):
                verdict = finding, True
            elif named[at] and is_last and len(above) > 1 and is_numbered[~odd].all():
                verdict = "is labelled as a summary of those above", bool(_SUM.search(name))
        elif at in foot and len(above) > 1 and _are_statistics(values[at + 1 :], above):
            verdict = _of_ordinary_row(row, above, is_numbered[at] or not name)
        if verdict:
            yield SummaryRow(at, *verdict)


def _is_summary_word(name: str) -> bool:
    """Whether a label names a summary. `peak 2` and `5 min` name one of several periods."""
    is_extreme = _EXTREME.search(name) and not re.search(r"\d|off.?peak", name)
    return bool(_SUM.search(name) or _MEAN.search(name) or is_extreme)


def _half_digits(rows: np.ndarray) -> np.ndarray:
    """Half of each column's finest digit."""
    digits = [[Printed(as_written(v)).last_digit for v in row] for row in rows[-_SAMPLE:].tolist()]
    return 0.5 * np.min(digits, axis=0)


def _equals(row: np.ndarray, statistic: np.ndarray, rounding: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.abs(row - statistic) <= rounding + 1e-9 * np.abs(statistic))


def _are_statistics(rows: np.ndarray, above: np.ndarray) -> bool:
    """Whether rows could be the rest of a table's foot."""
    statistics = np.array([above.sum(0), above.mean(0), above.max(0), above.min(0)])
    return all(_equals(row, statistics, 0.005 * np.abs(row)).any(0).all() for row in rows)


def _of_odd_row(name: str, row: np.ndarray, rows: np.ndarray, is_last: bool) -> str:
    """Say which summary of `rows` a row with an unusual label is, or return "".

    Each column may have its own statistic, as when MW are summed and factors averaged.
    """
    is_named, varies = _is_summary_word(name), np.ptp(rows, axis=0).any()
    rounding, others_rounding = _half_digits(row[None]), _half_digits(rows)
    rounding = (
        np.minimum(rounding, 0.05 * np.abs(row))
        if is_named
        else np.minimum(rounding, others_rounding)
    )
    most = (0.05 if is_named else 0.01) * np.abs(row)
    # The rows above may be shown rounded, and summed unrounded.
    sums = _equals(
        row, rows.sum(0), np.minimum(rounding + others_rounding * len(rows) ** 0.5, most)
    )
    means = _equals(row, rows.mean(0), np.minimum(np.maximum(rounding, others_rounding), most))
    if (sums | means).all() and (sums & ~means & (np.count_nonzero(rows, axis=0) > 1)).any():
        return "is the sum of other rows"
    if means.all() and (is_last or varies) and (is_named or (is_last and len(rows) > 2)):
        return "is the average of those above"
    if is_named and is_last:
        statistics = np.array([rows.max(0), rows.min(0), np.median(rows, axis=0)])
        if (sums | means | _equals(row, statistics, 0).any(0)).all():
            return "holds the greatest, least or middle values of those above"
    return ""


def _of_ordinary_row(
    row: np.ndarray, above: np.ndarray, is_in_sequence: bool
) -> tuple[str, bool] | None:
    """Say which summary a row with an ordinary label is, and whether that is certain.

    Its label tells nothing, so the agreement must be more than that of 1, 2, 3 or of 1, 3, 2.
    """
    rounding, others_rounding = _half_digits(row[None]), _half_digits(above)
    varies, terms = np.ptp(above, axis=0) > 0, np.count_nonzero(above, axis=0)
    is_finer = rounding < others_rounding / 2
    # Round numbers often agree by chance.
    length = np.array([len(as_written(v).normalize().as_tuple().digits) for v in row.tolist()])
    sums = _equals(
        row, above.sum(0), np.minimum(np.minimum(rounding, others_rounding), 1e-3 * np.abs(row))
    )
    means = _equals(row, above.mean(0), rounding * is_finer)
    if not (sums | means).all():
        return None
    if (summed := sums & ~means).any():
        count = terms[summed].max()
        if count > 2:
            is_telling = length[summed].max() > 1 and not is_in_sequence
            return "is the sum of those above", bool(count > 3 or is_telling)
        is_ramp = np.allclose(np.diff([*above, row], 2, axis=0), 0)
        if count == 2 and varies.any() and not (is_ramp or is_in_sequence):
            return "is the sum of those above", False
    elif len(above) > 2 and varies.any() and not (above == row).all(1).any():
        is_certain = (
            (is_finer & varies & (length > 2)).any() and len(above) > 3
        ) or varies.sum() > 2
        if is_certain or not is_in_sequence:
            return "is the average of those above", bool(is_certain)
    return None
