"""Hosting capacity and loadability, against PYPOWER. Few shapes serve all, as each compiles."""

import json
import shutil
import tomllib

import numpy as np
import pytest

import jaxopf
from bench.combinations.studies import GRIDS
from jaxopf.jobs.headrooms.outward import NO_FLOW, NO_LIMIT, Span, first_breaks
from jaxopf.report import html
from tests import oracle, stressed
from tests.compiling import unoptimized
from tests.references import AWKWARD, DATA, FOUR_BUS, MATPOWER, ROOT

STORED = DATA / "stored" / "v1"
FREE = [-1e12, 1e12]
EXPORTS = {
    "limits": {"load_vm_pu": [0.9, 1.05]},
    "generator": {1: {"pg_mw": FREE, "qg_mvar": FREE}},
}
DAY = "hour,load_scale,Sun (%)\n1,0.6,0\n2,1,100\n3,0.8,50\n"


def study_file(name):
    return tomllib.loads((ROOT / "cases" / f"{name}.toml").read_text())


def test_the_hosting_capacity_of_a_feeder_and_of_its_substation():
    light = jaxopf.load("feeder33", loads={"scale": 0.3}, **EXPORTS)
    found = jaxopf.headroom(light, generation="all")
    assert list(found.buses.mw[[33, 6, 18, 25, 1]]) == pytest.approx(
        [1.891320, 5.040444, 1.150921, 3.536108, np.inf], abs=1e-6
    )
    assert list(found.buses.limit[[33, 6]]) == ["V at bus 33", "V at bus 6"]
    assert found.to_dict()["buses"][0] == {"bus": 1, "mw": None, "limit": None}
    assert (found.factor, found.nose, found.limit) == (None,) * 3 and found.curve.empty
    assert "1150.921 kW at bus 18 to unlimited at bus 1" in repr(found)


@pytest.mark.parametrize(
    "asked", [{"generation": [1, 6, 18], "power_factor": -0.9}, {"load": 25}, {"scale": True}]
)
def test_pypower_confirms_a_feeder_with_limits_broken_from_the_start(asked):
    keys = {"loads": {"scale": 1.15}}
    found = jaxopf.headroom(jaxopf.load("feeder33", **keys), **asked)
    assert {own["name"] for own in found.broken} == {"V at bus 17", "V at bus 18"}
    stressed.confirm(found, GRIDS["feeder"].case(), keys)


@unoptimized
def test_a_day_that_follows_the_sun():
    sun = study_file("feeder33-sun")["place"]
    day = jaxopf.load(
        "feeder33", periods=study_file("feeder33-day")["periods"], place=sun, **EXPORTS
    )
    for follows in ("place.generator.follows", sun["generator"]["follows"]):
        found = jaxopf.headroom(day, generation=[18, 33], follows=follows)
        assert list(found.buses.mw) == pytest.approx([1.888607, 3.024421], abs=1e-6)
        assert found.buses.period[18] == 25 and "[place]" in found.to_dict()["notes"][0]


@unoptimized
@pytest.mark.parametrize(("name", "nose"), [("case30", 5.47884), ("case118", 3.18710)])
def test_the_nose(name, nose):
    found = jaxopf.headroom(MATPOWER / f"{name}.m", scale=True)
    assert found.nose == pytest.approx(nose, abs=5e-6) and found.curve.index[-1] == pytest.approx(
        found.nose
    )
    assert len(found.curve) == 41 and (found.curve.iloc[:, 1].diff().dropna() < 0).all()


@unoptimized
def test_added_power_stays_constant_with_loads_that_follow_the_voltage(write, cli):
    """The sun is a column that no key names, and the dispatch is no control."""
    write("day.csv", DAY)
    keys = {"loads": {"exponents": [1.5, 3]}, "periods": {"load": [0.6, 1, 0.8]}}
    text = "dispatch = 'fixed'\nloads.exponents = [1.5, 3]\nperiods.table = 'day.csv'\n"
    study, case = (
        write("day.toml", f"case = '{FOUR_BUS}'\n{text}"),
        oracle.read_plain_case(FOUR_BUS),
    )
    with pytest.warns(jaxopf.UnmodelledWarning, match="no key names"):
        problem = jaxopf.load(study)
    controls = {"pg_mw": [list(case["gen"][:, 1])] * 3, "vg_pu": [[1.03, 1.01]] * 3}
    stressed.confirm(jaxopf.headroom(problem, controls, scale=True), case, keys, controls)
    for asked in ({"generation": "all"}, {"load": [3]}):
        found = jaxopf.headroom(problem, controls, **asked, follows="sun", power_factor=0.9)
        stressed.confirm(found, case, keys, controls, [0, 1, 0.5])
        assert not any("no key names" in note for note in found.to_dict()["notes"])
    given = write("controls.json", json.dumps(controls))
    finished = cli(
        "headroom", study, given, "--load", 3, "--follows", "sun", "--power-factor", 0.9, "--json"
    )
    assert finished.status == 0 and "Warning" not in finished.err
    assert finished.json["buses"][0]["mw"] == pytest.approx(found.buses.mw[3])


def test_a_bus_with_no_limit_ends_where_the_flow_is_lost():
    case = oracle.read_plain_case(FOUR_BUS)
    case["bus"][:, 11:13], case["branch"][:, 5] = (9, 0.01), 0
    case["gen"][:, [4, 3, 9, 8]] = FREE * 2
    with_no_costs = {key: own for key, own in case.items() if key != "gencost"}
    found = jaxopf.headroom(with_no_costs, load=[2, 3])
    assert list(found.buses.kind) == ["nose"] * 2
    stressed.confirm(found, case, {})
    scaled = jaxopf.headroom(case, scale=True)
    assert scaled.factor == scaled.nose and scaled.limit["kind"] == "nose"
    stressed.confirm(scaled, case, {})


@unoptimized
def test_a_unit_on_a_load_bus_keeps_its_q_and_an_isolated_bus_is_left_out():
    case = oracle.read_plain_case(AWKWARD)
    found, flow = jaxopf.headroom(AWKWARD, scale=True), oracle.power_flow(case)["bus"]
    assert "generator 6 is on a load bus" in found.to_dict()["notes"][0]
    assert found.curve.vm_12_pu.iloc[0] == pytest.approx(flow[flow[:, 0] == 12, 7][0], abs=1e-8)
    case["bus"][:, 2:4] *= found.factor
    case["gen"][:, 1] *= found.factor
    assert oracle.worst_excess(oracle.power_flow(case)) == pytest.approx(0, abs=1e-7)
    found = jaxopf.headroom(AWKWARD, load="all")
    assert 41 not in found.buses.index and "bus 41 is isolated" in found.to_dict()["notes"][0]
    with pytest.raises(jaxopf.InputError, match="no bus 41 in service"):
        jaxopf.headroom(AWKWARD, load=[41])


def test_several_slacks_in_an_island_are_refused():
    case = oracle.read_plain_case(FOUR_BUS)
    case["bus"][1, 1] = 3
    with pytest.raises(jaxopf.InputError, match="has bus 1, 2"), pytest.warns(match="one slack"):
        jaxopf.headroom(case, scale=True)


def test_a_start_with_no_flow(write, cli, tmp_path):
    study = write("heavy.toml", "case = 'feeder33'\nloads.scale = 4")
    finished = cli("headroom", study, "--scale", "--out", tmp_path / "out")
    assert finished.status == 1 and "NOT CONVERGED" in finished.out
    assert not jaxopf.load_result(tmp_path / "out").converged
    assert jaxopf.write_report(tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("excess", "amount", "limit"),
    [
        (lambda t: 1e-3 - (t - 30) ** 2, 30 - 1e-3**0.5, 0),  # broken for 0.2% of the way
        (lambda t: np.minimum(t - 7, 7.02 - t), 7, 0),
        (lambda t: np.exp(t) - 5, np.log(5), 0),
        (lambda t: -np.exp(-t / 100), None, NO_LIMIT),
        (lambda t: np.where(t < 3, -1, np.inf), 3, NO_FLOW),
    ],
)
def test_stepping_outward_meets_a_limit_that_holds_again(excess, amount, limit):
    def probe(_, amounts):
        return np.isfinite(excess(amounts)), excess(amounts)[:, None]

    (edge,) = first_breaks(probe, 1, excess(np.zeros(1)), Span(unit=1, far=10, most=1e3))
    assert edge.limit == limit and (amount is None or edge.amount == pytest.approx(amount, 1e-7))


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ("feeder33", "", "one of generation, load and scale"),
        ("feeder33", "--scale --load 3", "got load and scale"),
        ("feeder33", "--generation 5,99", "generation: the grid has no bus 99"),
        ("feeder33", "--load 5,5", "load: 5 is listed more than once"),
        ("feeder33", "--load five", "--load takes whole numbers"),
        ("feeder33", "--load 5 --power-factor 0", "power_factor must be"),
        ("feeder33", "--load 5 --power-factor nan", "power_factor must be"),
        ("feeder33", "--scale --power-factor 0.9", "not of scale"),
        ("feeder33", "--load 5 --follows sun", "needs a study with periods"),
        ("feeder33-sun", "--load 5 --follows wind", "may name its place.generator.follows"),
        ("feeder33", "none.csv --scale", "none.csv"),
    ],
)
def test_refusals_come_before_any_compile(case, options, message, cli, monkeypatch):
    monkeypatch.setattr("jaxopf.runtime.compiler.compiled", pytest.fail)
    finished = cli("headroom", case, *options.split())
    assert finished.status == 2 and message in finished.err


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"generation": []}, "list of bus numbers"),
        ({"generation": [2.5]}, "list of bus numbers"),
        ({"generation": "6,18"}, "list of bus numbers"),
        ({"generation": True}, "list of bus numbers"),
        ({"load": 5, "follows": [1, 2]}, "2 values, but there are 48 periods"),
        ({"load": 5, "follows": [0] * 48}, "0 in every period"),
        ({"load": 5, "follows": [1] * 47 + [np.nan]}, "nan in period 48"),
    ],
)
def test_refusals_in_python(asked, message):
    with pytest.raises(jaxopf.InputError, match=message):
        jaxopf.headroom("feeder33-day", **asked)


@pytest.mark.parametrize(
    ("name", "figures"),
    [("hosting", ["Network", "Hosting capacity"]), ("loadability", ["PV curve"])],
)
def test_a_stored_folder_opens_and_has_a_report(name, figures, tmp_path):
    shutil.copytree(STORED / name, out := tmp_path / name)
    stored = jaxopf.load_result(out)
    assert stored.to_dict() == json.loads((out / "headroom.json").read_text())
    assert [caption.title for caption, _ in html._figures(stored)] == figures
    assert figures[-1] in jaxopf.write_report(out).read_text()
    stored.save(out)  # its tables are still known as ours
    with pytest.raises(jaxopf.InputError, match="to plot"):
        (jaxopf.plot.pv_curve if name == "hosting" else jaxopf.plot.network)(stored)


def test_a_feeder_is_shown_in_kw_and_saved_in_mw(cli, tmp_path):
    finished = cli("headroom", "feeder33", "--generation", 18, "--out", tmp_path)
    found = jaxopf.load_result(tmp_path)
    assert "capacity_kw" in finished.out and f"{1000 * found.buses.mw[18]:.2f}" in finished.out
    assert (tmp_path / "buses.csv").read_text().startswith("bus,mw,limit,")
    assert jaxopf.plot.hosting_capacity(found).get_ylabel() == "hosting capacity (kW)"
