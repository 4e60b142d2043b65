"""The multipliers of binding limits: against PYPOWER's, and against the optimum's own slopes."""

import copy
import re

import numpy as np
import pytest

import jaxopf
from jaxopf.optimum import screening
from tests import oracle
from tests.compiling import unoptimized
from tests.references import MATPOWER, PGLIB, THREE_BUS, TWO_FEEDERS
from tests.schedules import LOSSY, SCHEDULES

extras = pytest.mark.extras
#: A user's limit that never binds makes a problem take the dense step.
IDLE = {"idle": lambda state: state.vm_pu[0] - 9}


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
        MATPOWER / "case30.m",
        PGLIB / "pglib_opf_case5_pjm.m",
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


@pytest.mark.parametrize(("row", "mw", "side"), [(2, 20, "max"), (2, 110, "min"), (1, 140, "min")])
def test_of_limits_that_meet_the_side_that_holds_is_named(row, mw, side):
    def held(at):
        return optimum(THREE_BUS, generator={row: {"pg_mw": [at, at]}})

    slope = abs(held(mw + 0.5).objective - held(mw - 0.5).objective)
    assert worth(held(mw), f"P of .*generator {row}", side) == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("is_dense", [False, pytest.param(True, marks=extras)])
def test_after_an_outage_in_both_steps(is_dense):
    keys = {"secure": "all", "branch": {2: {"rate_mva": 85.0}}}
    keys["generator"] = {2: {"pg_mw": [10, 45.0]}}
    if is_dense:
        keys["constraints"] = {"cap": lambda state: state.vm_pu[1] - 1.03}
    result = optimum(THREE_BUS, **keys)
    rating = gain(THREE_BUS, keys, "branch.2.rate_mva", 0.1)
    assert (
        worth(result, "flow on branch 2") == worth(result, "flow on branch 2", outage=1) == rating
    )
    assert worth(result, "P of generator 2") == gain(THREE_BUS, keys, "generator.2.pg_mw.1", 0.1)
    if is_dense:
        case = oracle.read_plain_case(THREE_BUS)
        case["bus"][1, 11] = 1.03
        same = optimum(case, **keys | {"constraints": None})
        assert worth(result, "cap") == pytest.approx(worth(same, "V.* 2"), rel=1e-3)


def test_over_periods_with_ramps_and_storage():
    case, keys = SCHEDULES["3"].case, SCHEDULES["3"].keys
    keys["generator"][2]["price"] = [1.2, 1.2, -15.0, 20.0, 1.2]
    keys["periods"]["hours"] = hours = [1, 0.5, 2, 1, 1]
    keys["generator"][2]["ramp_mw_per_hour"] = 25.0
    keys["storage"] = {1: {"bus": 2, "power_mw": 8.0, "energy_mwh": 20.0, **LOSSY}}
    keys["storage"][1] |= {"range": [0.1, 0.9], "final": 0.45}
    result = optimum(case, **keys)
    ramps = [limit for limit in result.binding if limit["name"].startswith("change in P of gen")]
    assert sum(limit["multiplier"] * hours[limit["period"] - 1] for limit in ramps) == gain(
        case, keys, "generator.2.ramp_mw_per_hour", 0.05
    )
    assert worth(result, "P of storage", "max") and worth(result, "P of storage", "min")
    assert worth(result, "P of storage") == gain(case, keys, "storage.1.power_mw", 0.05)
    assert 20 * worth(result, "energy", "max") == gain(case, keys, "storage.1.range.1", 0.002)
    assert 20 * worth(result, "energy", "min", period=5) == gain(
        case, keys, "storage.1.final", -0.002
    )
    assert "Summed multiplier" in result._repr_html_()


@unoptimized
def test_a_total_and_a_size_on_a_feeder_are_shown_in_kw():
    generators = {"count": 2, "pg_mw": [0, 0.6], "power_factor": 0.9, "total": 1.0}
    keys = {"objective": "loss", "place": {"generator": generators | {"buses": [12, 13, 14, 22]}}}
    result = optimum(TWO_FEEDERS, **keys)
    total = worth(result, "total")
    assert total == gain(TWO_FEEDERS, keys, "place.generator.total", 0.002)
    assert worth(result, "P of placed") == gain(TWO_FEEDERS, keys, "place.generator.pg_mw.1", 0.002)
    assert not any("multiplier" in limit for limit in result.binding if limit["kind"] == "site")
    assert re.search(rf"total of dg_kw.*>{total:.5g}0*<[^k]*kW per kW", result._repr_html_())


@extras
def test_a_size_has_all_the_worth_of_a_range_that_follows_from_it():
    generators = {"pg_mw": [0, 0.3], "power_factor": [0.98, 1], "buses": [14]}
    keys = {"objective": "loss", "place": {"generator": generators}}
    result = optimum(TWO_FEEDERS, **keys)
    assert worth(result, "P of placed") == gain(TWO_FEEDERS, keys, "place.generator.pg_mw.1", 0.002)
    assert worth(result, "power factor") == gain(
        TWO_FEEDERS, keys, "place.generator.power_factor.0", -0.0005
    )


@extras
@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("total", [9.0, 30.0])
def test_the_sizes_of_placed_storage(total, is_dense):
    storage = {"buses": [2, 3], "power_mw": [0, 6.0], "hours": 2, "total": total, **LOSSY}
    keys = {"periods": {"load": [0.6, 1, 0.8]}, "place": {"storage": storage}}
    keys["generator"] = {1: {"price": [2.0, 30.0, 10.0]}}
    keys["constraints"] = IDLE if is_dense else None
    name, path = ("total", "total") if total < 12 else ("size of", "power_mw.1")
    assert worth(optimum(THREE_BUS, **keys), name) == gain(
        THREE_BUS, keys, f"place.storage.{path}", 0.1
    )


@extras
def test_screened_outages_keep_their_own(monkeypatch):
    keys = {"secure": "all", "branch": {2: {"rate_mva": 85.0}}}
    together = worth(optimum(THREE_BUS, **keys), "flow", outage=3)
    monkeypatch.setattr(screening, "_FEW_OUTAGES", 0)
    monkeypatch.setattr(screening, "FIRST_SIZE", 1)
    screened = optimum(THREE_BUS, **keys)
    assert worth(screened, "flow", outage=3) == pytest.approx(together, rel=1e-4)


@extras
@pytest.mark.parametrize("step", [0, 1])
def test_a_control_in_steps_has_none(step):
    keys = {"compensators": {"buses": [3], "range_mvar": [0, 2.0], "step_mvar": step}}
    keys["generator"] = {3: {"qg_mvar": [-5, 5.0]}}
    result = optimum(THREE_BUS, **keys)
    (bank,) = (limit for limit in result.binding if limit["kind"] == "shunt")
    assert bank.get("multiplier") == (
        None if step else gain(THREE_BUS, keys, "compensators.range_mvar.1", 0.2)
    )
    assert worth(result, "Q at bus 3") == gain(THREE_BUS, keys, "generator.3.qg_mvar.1", 0.2)


@extras
def test_a_zones_edge_has_one_and_a_valve_points_corner_has_none():
    units = {2: {"zones_mw": [[60.0, 119.0]]}, 3: {"pg_mw": [70, 100], "valve": {"d": 9, "e": 0.1}}}
    units[2]["cost"] = [0.03, 9, 0]
    keys = {"generator": units}
    result = optimum(THREE_BUS, **keys)
    assert worth(result, "depth") == gain(THREE_BUS, keys, "generator.2.zones_mw.0.0", 0.1)
    (corner,) = (limit for limit in result.binding if limit["name"].startswith("P of generator 3"))
    assert "multiplier" not in corner


def test_only_an_optimum_has_them():
    best = jaxopf.solve("ieee30", generations=0)
    assert all(limit["multiplier"] >= 0 for limit in best.binding)
    short = jaxopf.load(THREE_BUS, generator={row: {"pg_mw": [10, 60]} for row in (1, 2, 3)})
    for result in (
        jaxopf.check("ieee30", best.x),
        jaxopf.solve("ieee30", generations=0, start=best.x, refine="adam", refine_steps=20),
        jaxopf.solve(short, generations=0),
    ):
        shown = str(result.to_dict()) + result._repr_html_()
        assert result.binding and "multiplier" not in shown.lower()


def test_they_are_stored_and_reported(tmp_path):
    result = optimum(MATPOWER / "case30.m")
    result.save(tmp_path)
    assert jaxopf.load_result(tmp_path).binding == result.binding == result.to_dict()["binding"]
    page = jaxopf.write_report(tmp_path).read_text()
    assert f"{worth(result, 'V at bus 29'):.5g}" in page and "$/h per MVA" in page
