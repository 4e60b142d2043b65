"""The multipliers of binding limits: against PYPOWER's, and against the optimum's own slopes."""

import copy
import json
import re

import numpy as np
import pytest

import jaxopf
from jaxopf.optimum import screening
from tests import oracle
from tests.compiling import unoptimized
from tests.references import DATA, PGLIB, THREE_BUS, TWO_FEEDERS
from tests.schedules import LOSSY

pytestmark = unoptimized
FIVE_BUS = PGLIB / "pglib_opf_case5_pjm.m"


def optimum(case, **keys):
    result = jaxopf.solve(jaxopf.load(case, **keys), generations=0)
    assert result.status == "optimal"
    return result


def worth(result, name, side=None, **fields):
    """The sum over the binding limits whose name starts so, which must be worth something."""
    chosen = [
        limit["multiplier"]
        for limit in result.binding
        if re.match(name, limit["name"])
        and side in (None, limit["side"])
        and all(limit.get(key) == value for key, value in fields.items())
    ]
    assert sum(chosen) > 1e-6, result.binding
    return sum(chosen)


def without(result):
    """The names of the binding limits that have no multiplier."""
    return {limit["name"] for limit in result.binding if "multiplier" not in limit}


def gain(case, keys, path, step):
    """The optimum's fall for each unit by which the number at a dotted path moves along `step`."""

    def moved(change):
        table = own = copy.deepcopy(keys)
        *parents, last = (int(part) if part.isdigit() else part for part in path.split("."))
        for part in parents:
            table = table[part]
        table[last] += change
        return optimum(case, **own).objective

    return pytest.approx((moved(-step) - moved(step)) / abs(2 * step), rel=2e-3)


@pytest.mark.parametrize(
    "path",
    [
        FIVE_BUS,
        PGLIB / "api" / "pglib_opf_case5_pjm__api.m",
        PGLIB / "sad" / "pglib_opf_case5_pjm__sad.m",
    ],
    ids=lambda path: path.stem,
)
def test_they_are_those_of_pypower(path):
    result, theirs = optimum(path), oracle.optimum(oracle.read_plain_case(path))
    bus, gen, branch = (theirs[table] for table in ("bus", "gen", "branch"))
    # Units on one bus reach their Q limits together, so each has the bus's multiplier.
    q = np.zeros((len(bus), 2))
    q[gen[:, 0].astype(int) - 1] = gen[:, 23:25]
    wanted = {"v": bus[:, 15:17], "p": gen[:, 21:23], "q": q}
    wanted |= {"s": branch[:, 17:19], "angle": branch[:, [20, 19]]}
    found = {kind: np.zeros_like(columns) for kind, columns in wanted.items()}
    for limit in result.binding:
        row = int(re.search(r"\d+", limit["name"])[0]) - 1
        is_second = limit["side"] == "min" or limit["name"].endswith("to end")
        found[limit["kind"]][row, int(is_second)] = limit["multiplier"]
    assert max(own.max() for own in found.values()) > 1
    for kind, columns in wanted.items():
        np.testing.assert_allclose(found[kind], columns, rtol=1e-4, atol=2e-3, err_msg=kind)


@pytest.mark.parametrize(("row", "mw", "side"), [(3, 250, "max"), (3, 400, "min"), (4, 50, "min")])
def test_of_limits_that_meet_the_side_that_holds_is_named(row, mw, side):
    def held(at):
        return optimum(FIVE_BUS, generator={row: {"pg_mw": [at, at]}})

    slope = abs(held(mw + 0.05).objective - held(mw - 0.05).objective) / 0.1
    assert worth(held(mw), f"P of .*generator {row}", side) == pytest.approx(slope, rel=1e-3)


def test_after_an_outage_whether_screened_or_not(monkeypatch):
    keys = {"secure": "all", "branch": {2: {"rate_mva": 85.0}}}
    keys["generator"] = {2: {"pg_mw": [10, 45.0]}}
    result, rating = optimum(THREE_BUS, **keys), gain(THREE_BUS, keys, "branch.2.rate_mva", 0.1)
    assert worth(result, "flow") == worth(result, "flow on branch 2", outage=1) == rating
    assert worth(result, "P of generator 2") == gain(THREE_BUS, keys, "generator.2.pg_mw.1", 0.1)
    del keys["generator"]
    together = worth(optimum(THREE_BUS, **keys), "flow", outage=3)
    monkeypatch.setattr(screening, "_FEW_OUTAGES", 0)
    monkeypatch.setattr(screening, "FIRST_SIZE", 1)
    screened = optimum(THREE_BUS, **keys)
    assert worth(screened, "flow", outage=3) == pytest.approx(together, rel=1e-4)


def test_a_users_limit_is_worth_what_the_built_in_one_is():
    constraints = {"cap": lambda state: state.vm_pu[2] - 1.01}
    constraints["equality"] = lambda state: (state.pg_mw[1] - 40) * np.array([0.01, -0.01])
    result = optimum(THREE_BUS, constraints=constraints, secure=[1])
    case = oracle.read_plain_case(THREE_BUS)
    case["bus"][2, 11], case["gen"][1, 8:10] = 1.01, 40
    assert worth(result, "cap") == pytest.approx(oracle.optimum(case)["bus"][2, 15], rel=1e-3)
    assert without(result) == {"equality[0]", "equality[1]"}


def day(unit, store, total=9.0):
    """Each study over periods has this shape, so they compile once."""
    periods = {"load": [0.6, 1, 0.8, 0.7], "hours": [1, 0.5, 2, 1]}
    units = {1: {"price": [2.0, 30.0, 10.0, 3.0]}, 2: {"ramp_mw_per_hour": 20.0} | unit}
    storage = {1: {"bus": 2, "power_mw": 5.0, "energy_mwh": 10.0} | store}
    placed = {"buses": [2, 3], "power_mw": [0, 6.0], "hours": 2, "total": total, **LOSSY}
    return {
        "periods": periods,
        "generator": units,
        "storage": storage,
        "place": {"storage": placed},
    }


def test_over_periods_with_ramps_and_storage():
    keys = day({}, {"range": [0.1, 0.9], "initial": 0.45, "final": 0.6, **LOSSY})
    result, hours = optimum(THREE_BUS, **keys), keys["periods"]["hours"]
    ramps = [limit for limit in result.binding if limit["kind"] == "ramp"]
    assert sum(limit["multiplier"] * hours[limit["period"] - 1] for limit in ramps) == gain(
        THREE_BUS, keys, "generator.2.ramp_mw_per_hour", 0.05
    )
    assert worth(result, "P of storage", "max") and worth(result, "P of storage", "min")
    assert worth(result, "P of storage") == gain(THREE_BUS, keys, "storage.1.power_mw", 0.02)
    assert 10 * worth(result, "energy in storage", "max") == gain(
        THREE_BUS, keys, "storage.1.range.1", 0.002
    )
    assert 10 * worth(result, "energy in storage", "min", period=4) == gain(
        THREE_BUS, keys, "storage.1.final", -0.002
    )
    assert "Summed multiplier" in result._repr_html_()


def test_over_typical_days_with_unequal_ratings_and_a_standing_loss():
    store = {"charge_mw": 3.5, "discharge_mw": 1.2, "power_mw": None, "standing_loss": 0.1}
    keys = day({}, store | {"initial": 0.3, "final": 0.35, **LOSSY})
    keys["periods"] |= {"day": [1, 1, 2, 2], "weight": [3, 3, 2, 2], "hours": [0.5, 0.5, 2, 1]}
    result = optimum(THREE_BUS, **keys)
    for name, side, key, step in (
        ("P of storage", "max", "discharge_mw", 0.01),
        ("P of storage", "min", "charge_mw", 0.01),
    ):
        assert worth(result, name, side) == gain(THREE_BUS, keys, f"storage.1.{key}", step)
    at_ends = sum(worth(result, "energy in storage", "min", period=t) for t in (2, 4))
    assert 10 * at_ends == gain(THREE_BUS, keys, "storage.1.final", -0.001)


def test_limits_that_fix_the_same_quantity_over_periods_have_none():
    must_fill = optimum(THREE_BUS, **day({}, {"energy_mwh": 45.0, "final": 1.0}))
    assert without(must_fill) == {"P of storage 1 (bus 2)", "energy in storage 1 (bus 2)"}
    one_ramp_wide = optimum(THREE_BUS, **day({"pg_mw": [40, 50]}, {"energy_mwh": 100.0}))
    assert without(one_ramp_wide) == {
        "P of generator 2 (bus 2)",
        "change in P of generator 2 (bus 2)",
    }


def test_placed_generators_on_a_feeder():
    generators = {"pg_mw": [0, 0.25], "power_factor": [0.98, 1], "buses": [13, 14], "total": 0.45}
    keys = {"objective": "loss", "place": {"generator": generators}}
    result = optimum(TWO_FEEDERS, **keys)
    for name, key, step in (
        ("total", "total", 0.002),
        ("P of placed", "pg_mw.1", 0.002),
        ("power factor", "power_factor.0", -0.0005),
    ):
        assert worth(result, name) == gain(TWO_FEEDERS, keys, f"place.generator.{key}", step)
    page, factor = result._repr_html_(), 1000 * worth(result, "power factor of placed generator 1")
    assert re.search(rf"total of dg_kw.*>{worth(result, 'total'):.5g}0*<[^k]*kW per kW", page)
    assert re.search(rf"power factor of placed generator 1.*?>{factor:.5g}0*<[^k]*kW<", page)
    generators["total"] = 0.5  # just what the sizes allow
    sizes = {"P of placed generator 1", "P of placed generator 2", "total of dg_mw"}
    assert without(optimum(TWO_FEEDERS, **keys)) == sizes


@pytest.mark.parametrize(
    ("total", "name", "key"), [(9.0, "total", "total"), (30.0, "size of", "power_mw.1")]
)
def test_the_sizes_of_placed_storage(total, name, key):
    keys = day({}, {}, total)
    result = optimum(THREE_BUS, **keys)
    assert worth(result, name) == gain(THREE_BUS, keys, f"place.storage.{key}", 0.1)


def test_a_zones_edge_has_one_and_a_step_or_a_corner_of_the_objective_has_none():
    case = oracle.read_plain_case(THREE_BUS)
    leaves = [[number, 1, 1, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for number in (4, 5)]
    case["bus"] = np.vstack([case["bus"], leaves])
    case["branch"] = np.vstack([case["branch"], *([3, k, *case["branch"][2, 2:]] for k in (4, 5))])
    active = [[2, 0, 0, 3, 0.02, slope, 0, 0, 0, 0] for slope in (10, 5, 30)]
    knot_at_5_mvar = [1, 0, 0, 3, -100, 100, 5, 0, 100, 100]
    case["gencost"] = np.array(active + [knot_at_5_mvar] * 3)
    case["gen"][2, 3:5], case["bus"][3, 11:13] = 5, 1.0
    wind = {"rating_mw": 20, "scale": 9, "direct": 1.6, "reserve": 3, "penalty": 1.5}
    units = {2: {"zones_mw": [[60.0, 119.0]]}, 3: {"pg_mw": [70, 100], "valve": {"d": 9, "e": 0.1}}}
    units[4] = {"bus": 5, "qg_mvar": [-99, 99], "wind": wind}
    keys = {"objective": "cost + voltage_deviation", "generator": units}
    keys["compensators"] = {"buses": [3], "range_mvar": [0, 2], "step_mvar": 1}
    result = optimum(case, **keys)
    assert worth(result, "depth") == gain(case, keys, "generator.2.zones_mw.0.0", 0.1)
    at_corners = {
        "P of generator 3 (bus 3)",
        "P of generator 4 (bus 5)",
        "Q at bus 3",
        "V at bus 4",
    }
    assert without(result) == {*at_corners, "compensator at bus 3"}


def test_only_an_optimum_has_them():
    best = optimum(FIVE_BUS)
    assert best.binding and not without(best)
    short = jaxopf.load(FIVE_BUS, generator={row: {"pg_mw": [10, 60]} for row in (3, 5)})
    for result in (
        jaxopf.check(FIVE_BUS, best.x),
        jaxopf.solve(FIVE_BUS, generations=0, start=best.x, refine=False),
        jaxopf.solve(short, generations=0),
    ):
        shown = str(result.to_dict()) + result._repr_html_()
        assert result.binding and "multiplier" not in shown.lower()


def test_they_are_printed_stored_and_reported(cli, tmp_path):
    printed = cli("solve", FIVE_BUS, "--generations", 0, "--out", tmp_path)
    rating = worth(jaxopf.load_result(tmp_path), "flow on branch 6")
    for shown in (printed.out, jaxopf.write_report(tmp_path).read_text()):
        assert f"{rating:.5g}" in shown and "$/h per MVA" in shown


@pytest.mark.parametrize(("name", "has_them"), [("result", False), ("multipliers", True)])
def test_stored_results_open_whole_with_or_without_them(name, has_them):
    folder = DATA / "stored" / "v1" / name
    result = jaxopf.load_result(folder)
    assert result.to_dict() == json.loads((folder / "result.json").read_text())
    assert ("multiplier" in result._repr_html_().lower()) == has_them
