"""What the columns of profiles and scenarios are for, their units, and their numbers."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.kilowatts import is_feeder
from jaxopf.grid.tables import Grid
from jaxopf.grid.titles import unit_labels
from jaxopf.io.tables.cells import Numbers, is_percentage, may_group_thousands, words
from jaxopf.io.tables.layout import TableLayout, remark_on, warn
from jaxopf.io.tables.units import UNITS, stated_unit
from jaxopf.study.scenario_table import Columns

_TOTALS = ("load", "total_load", "load_total", "system_load", "demand", "total_demand", "total")
#: A total agrees with the other columns within this share, as both may be rounded.
_TOTAL_TOLERANCE = 1e-3
#: The kinds that may be percentages, and their ranges.
_SHARES = {
    "load_scale": (0, np.inf),
    "available": (0, 1),
    "probability": (0, 1),
    "weight": (0, np.inf),
    "share": (-np.inf, np.inf),
}
#: What the other kinds measure, and the unit that each is stored in.
_MEASURES = {
    "pd": ("active", "MW"),
    "qd": ("reactive", "MVAr"),
    "price": ("price", "$/MWh"),
    "hours": ("time", "hours"),
}


class Target(NamedTuple):
    """What a column sets, such as one bus's load or one generator's availability."""

    kind: str
    #: The bus or generator row; for a total, 0 for P and 1 for Q.
    row: int = 0

    @property
    def measure(self) -> tuple[str, str]:
        kind = ("pd", "qd")[self.row] if self.kind == "total" else self.kind
        return _MEASURES.get(kind, ("share", "a factor"))


class StandardColumns:
    """The columns that are known by their headings and need no key, such as `pd_14_mw`."""

    def __init__(self, grid: Grid, *more: tuple[str, Target]) -> None:
        self.names = {kind: Target(kind) for kind in ("load_scale", "probability")} | dict(more)
        for part, (symbol, unit) in enumerate((("pd", "mw"), ("qd", "mvar"))):
            for name in (*_TOTALS, symbol, f"total_{symbol}", f"{symbol}_total"):
                self.names[f"{name}_{unit}"] = Target("total", part)
            for row in np.flatnonzero(grid.bus_on).tolist():
                name = f"{symbol}_{grid.bus_numbers[row]}"
                self.names[f"{name}_{unit}"] = self.names[name] = Target(symbol, row)
        units = ((row, label) for row, label in enumerate(unit_labels(grid)) if grid.gen_on[row])
        self.names |= {f"available_{label}": Target("available", row) for row, label in units}
        self._known = {words(name): target for name, target in self.names.items()}

    def get(self, heading: str) -> Target | None:
        """Return what a heading's column sets, or None.

        Its unit may be any of the right measure.
        """
        *name, last = words(heading) or [""]
        if (target := self._known.get((*name, last))) or not (unit := UNITS.get(last)):
            return target
        first = {"active": ["mw"], "reactive": ["mvar"]}.get(unit.measure, [])
        target = self._known.get((*(name[:-1] if name[-1:] == ["in"] else name), *first))
        return target if target and target.measure[0] == unit.measure else None


def divisor(
    layout: TableLayout,
    place: int,
    target: Target,
    default: float = 1.0,
    key: str = "",
    name: str = "",
) -> tuple[float, list[str]]:
    """Return what turns a column's numbers into its target's unit, and a note if that is unsure.

    A bracket that holds no known unit is a remark only if the key's `name` for the column has it.
    """
    heading, (measure, wanted) = layout.heading(place), target.measure
    unit, unknown, remark = stated_unit(heading, (measure,))
    if unit and unit.measure == measure:
        return 1.0 if unit.name == "percent" else 1 / unit.size, []  # which is read with the cells
    if target.kind == "weight" and not unknown and (not unit or unit.size == UNITS["day"].size):
        return 1.0, []  # as in "days a year"
    if name and measure != "share" and not stated_unit(name, (measure,)).remark:
        unknown = unknown or remark
    # A share may be of anything, as `kW/m2` and `site of 2 MW peak` say, but it is no power.
    is_power = re.search(r"(?i)[kmg](?:w|va|var)h?(?:\W*$|[)\]])", heading)
    is_free = measure == "share" and ("/" in unknown or (unit and not is_power))
    remedy = f'periods.units = {{ "{heading[:60]}" = "..." }}' if key else "its last word"
    remedy += ", or list it in periods.scale_to_peak" if key and measure == "share" else ""
    if (unit or unknown) and not is_free:
        misfit = f"does not fit {key or 'its column'}, which takes {wanted}"
        fault = misfit if unit else f"has '{unknown}', which is not understood"
        raise InputError(
            f"{layout.where()}: the unit of {heading!r:.60} {fault}. State its unit as {remedy}."
        )
    taken = wanted if default == 1 else wanted.replace("M", "k")
    if text := unit.name if unit else unknown or remark:
        finding = f"'{text}' in {heading!r:.60} of {layout.name} is not taken as a unit"
    elif measure not in ("share", "time") and (text := _unit_elsewhere(layout, measure, default)):
        finding = f"{layout.name} has {text!r:.60}, but not in the heading {heading!r:.60}"
    else:
        return default, []
    return default, [f"{finding}, so the column is read as {taken}. Or state its unit as {remedy}."]


def _unit_elsewhere(layout: TableLayout, measure: str, default: float) -> str:
    """Find a title, a note or a cell of the first rows that has another unit of this measure."""
    for text in (text for text in layout.texts if measure != "price" or "/" in text):
        unit = stated_unit(text, (measure,)).unit
        if unit and unit.measure == measure and not np.isclose(unit.size * default, 1):
            return text
    return ""


def refuse_repeats(layout: TableLayout, targets: Mapping[int, Target]) -> None:
    places: dict[Target, int] = {}
    for place, target in targets.items():
        if places.setdefault(target, place) != place:
            raise InputError(
                f"{layout.where()}: the column {layout.header.cells[place]!r} is given twice."
            )


def as_written(layout: TableLayout, targets: Mapping[int, Target], grid: Grid) -> np.ndarray:
    """Return [rows, all columns], each in its heading's unit, and a percentage as a share."""
    numbers = Numbers(row.cells[place] for row in layout.body for place in targets)
    read = np.zeros((len(layout.body), len(layout.header.cells)))
    for place, target in targets.items():
        read[:, place] = _column(layout, place, numbers, target.kind in _SHARES)
    _refuse_grouped_thousands(layout, targets, read, grid)
    return read


def check_values(
    layout: TableLayout, targets: Mapping[int, Target], read: np.ndarray, grid: Grid
) -> None:
    """Refuse a share that is out of range, and warn of loads with no unit that look like kW."""
    _warn_of_bare_kilowatts(layout, targets, read, grid)
    for place, target in targets.items():
        low, high = _SHARES.get(target.kind, (-np.inf, np.inf))
        for at in np.flatnonzero((read[:, place] < low) | (read[:, place] > high))[:1]:
            raise InputError(
                f"{layout.where(at)}: {layout.heading(place)} is {read[at, place]:g}; "
                f"it must be from {low:g} to {high:g}."
                + (" See periods.scale_to_peak." if layout.noun == "period" and high == 1 else "")
            )


def _refuse_grouped_thousands(
    layout: TableLayout, targets: Mapping[int, Target], read: np.ndarray, grid: Grid
) -> None:
    """Refuse a load whose point could be a thousands separator.

    `1.050` is in doubt if 1050 fits the column or the case, and no cell has other decimals.
    """
    body = layout.body
    cells = (row.cells[place] for row in body for place in targets)
    if any(isinstance(c, str) and "." in c and not may_group_thousands(c) for c in cells):
        return
    loads = grid.bus[:, [col.PD, col.QD]] * grid.bus_on[:, None]
    for place, (kind, row) in targets.items():
        if kind not in ("pd", "qd", "total"):
            continue
        is_dotted = np.array(
            [may_group_thousands(c := r.cells[place]) and "." in str(c) for r in body]
        )
        if not is_dotted.any():
            continue
        sizes = np.abs(read[:, place])
        least, whole = sizes[is_dotted].min(), sizes[~is_dotted].max(initial=0)
        case_load = abs(loads[:, row].sum() if kind == "total" else loads[row, int(kind == "qd")])
        if whole >= 100 * least or (
            sizes.max() * 200 <= case_load * divisor(layout, place, targets[place])[0]
        ):
            text = str(body[first := int(is_dotted.argmax())].cells[place])
            raise InputError(
                f"{layout.where(first)}: {layout.heading(place)} is '{text}', which is "
                "ambiguous: its point could mark decimals or thousands. Write "
                f"{text.replace('.', '')} with no grouping, or {text}0 for decimals."
            )


def _warn_of_bare_kilowatts(
    layout: TableLayout, targets: Mapping[int, Target], read: np.ndarray, grid: Grid
) -> None:
    whole = np.abs(grid.bus[grid.bus_on, col.PD]).sum()
    doubtful = [
        layout.heading(place)
        for place, target in targets.items()
        if target.kind in ("pd", "qd")
        and words(layout.heading(place))[-1].isdigit()
        and np.abs(read[:, place]).max() > 2 * whole
    ]
    if doubtful and is_feeder(grid):
        remark = (
            f"with no unit, {listing(doubtful)} is read in MW or MVAr, and is then far above the "
            f"feeder's whole load of {whole:g} MW. For kW or kvar, end the heading in that unit."
        )
        warn(layout.path, remark_on([layout.header], remark))


def _column(layout: TableLayout, place: int, numbers: Numbers, is_share: bool) -> np.ndarray:
    """Return a column's numbers, with percentages as shares."""
    heading, file, body = layout.heading(place), str(layout.path), layout.body
    values = np.array(
        [numbers.read(r.cells[place], f"{file}, line {r.line}: {heading}", is_share) for r in body]
    )
    if not is_share or stated_unit(heading).unit != UNITS["percent"]:
        return values
    bare = np.array([not is_percentage(row.cells[place]) for row in body])
    if bare.any() and 0 < values[bare].max() <= 2:
        remark = f"despite its heading, {heading} is read as factors, as no value is above 2."
        warn(layout.path, remark_on([layout.header], remark))
        return values
    return np.where(bare, values / 100, values)


def total_load(pd: Columns, qd: Columns, grid: Grid) -> np.ndarray:
    """Return each row's total load, as [rows, 2] in MW and MVAr, before any factor.

    A bus whose P alone is given keeps its power factor.
    """
    base = grid.bus[:, [col.PD, col.QD]] * grid.bus_on[:, None]
    active, reactive = base.T
    keeps_power_factor = (active != 0) & ~np.isin(np.arange(len(base)), qd.rows)
    q_per_p = np.divide(reactive, active, out=np.zeros(len(base)), where=keeps_power_factor)
    more_p = pd.values - active[pd.rows]
    more_q = more_p @ q_per_p[pd.rows] + (qd.values - reactive[qd.rows]).sum(1)
    return np.asarray(base.sum(0) + np.c_[more_p.sum(1), more_q])


def scale_to(
    layout: TableLayout, place: int, wanted: np.ndarray, present: np.ndarray
) -> np.ndarray:
    """Return the factor that gives a column's total. Both are in the column's unit."""
    for at in np.flatnonzero(np.isclose(present, 0) | (np.sign(wanted) == -np.sign(present)))[:1]:
        raise InputError(
            f"{layout.where(at)}: {layout.heading(place)} is {wanted[at]:g}, and the case's loads, "
            f"which add up to {present[at]:g}, cannot be scaled to that."
        )
    return wanted / present


def check_total(
    layout: TableLayout, place: int, wanted: np.ndarray, present: np.ndarray, setters: Sequence[str]
) -> None:
    """Refuse a total load that disagrees with the columns or keys that set the loads."""
    for at in np.flatnonzero(~np.isclose(present, wanted, _TOTAL_TOLERANCE))[:1]:
        raise InputError(
            f"{layout.where(at)}: {layout.heading(place)} is {wanted[at]:g}, but with "
            f"{listing(setters)} the loads add up to {present[at]:g}. Remove one of these columns."
        )
