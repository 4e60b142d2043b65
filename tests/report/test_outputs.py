"""Plots, reports, users' text in every output, and stored formats."""

import json
import re
import shutil

import matplotlib.pyplot as plt
import pytest

import jaxopf
from jaxopf.io.tables.markup import to_latex, to_markdown
from jaxopf.io.tables.table_text import to_csv
from tests.references import DATA, THREE_BUS

NAMES = ["<script>alert(1)</script>", "O'Hare; 5% $x_1$", "=1+1"]
STORED = DATA / "stored" / "v1"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "<b>$grid.m"
    quoted = "; ".join("'" + name.replace("'", "''") + "'" for name in NAMES)
    path.write_text(THREE_BUS.read_text() + f"mpc.bus_name = {{{quoted}}};\n")
    return jaxopf.solve(path, runs=3, generations=20)


def test_names_stay_text_in_every_output(result, tmp_path):
    result.save(tmp_path)
    result.export(tmp_path / "solved.m")
    page = jaxopf.write_report(tmp_path).read_text()
    assert (
        "<script" not in page
        and "&lt;script&gt;" in page
        and "<b>$" not in page + result._repr_html_()
    )
    assert list(jaxopf.power_flow(tmp_path / "solved.m").bus.name) == NAMES
    assert ",'=1+1," in (tmp_path / "bus.csv").read_text()
    assert r"5\% \$x\_1\$" in to_latex({"name": NAMES}) and r"\<script\>" in to_markdown(
        {"name": NAMES}
    )
    assert to_csv({"value": [-1.5]}).split() == ["value", "-1.5"]


def test_a_report_needs_no_network_and_starts_with_the_verdict(result, tmp_path, cli):
    result.save(tmp_path)
    assert cli("report", tmp_path).status == 0
    page = (tmp_path / "report.html").read_text()
    assert not re.search(r"https?:|<link|url\(", page) and page.count('src="data:image/png') == 6
    assert (
        page.index("feasible local optimum")
        < page.index("<img")
        < page.index("<table")
        < page.index("To repeat it")
    )
    assert "3 buses, 3 running generators, 3 closed branches, 200 MW of load" in page
    assert f"jaxopf {jaxopf.__version__}, jax " in page


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("convergence", "/h"),
        ("voltage_profile", "p.u."),
        ("dispatch", "MW"),
        ("reactive_power", "MVAr"),
        ("branch_loading", "%"),
        ("network", "p.u."),
    ],
)
def test_plots_draw_on_the_given_axes_and_label_units(name, unit, result):
    figure, ax = plt.subplots()
    assert getattr(jaxopf.plot, name)(result, ax) is ax and ax.has_data()
    assert any(unit in axes.get_ylabel() for axes in (ax, *ax.child_axes))
    plt.close(figure)


def test_the_convergence_plot_shows_the_median_and_the_optimum(result):
    median, optimum = jaxopf.plot.convergence(result).lines
    assert median.get_ydata()[-1] == sorted(result.history["fitness"][:, -1])[1]
    assert optimum.get_ydata()[0] == result.objective


def test_version_1_files_open_whole(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    result, sweep, front, reproduction = (
        jaxopf.load_result(tmp_path / kind)
        for kind in ("result", "sweep", "pareto", "reproduction")
    )
    assert result.to_dict() == json.loads((STORED / "result" / "result.json").read_text())
    assert len(result.bus) == 3 and result.history["fitness"].shape == (2, 4)
    assert sweep.feasible and sweep.table.objective[4] == pytest.approx(result.objective)
    assert len(front.table) == 4 and front.compromise.cost > result.objective
    assert reproduction.to_dict()["entries"][0]["refined"]["feasible"]
    assert all(
        jaxopf.write_report(folder).exists() for folder in tmp_path.iterdir() if folder.is_dir()
    )
    assert jaxopf.load(tmp_path / "study.toml").names[-2:] == ["tap_2", "shunt_3_pu"]


def test_version_1_devices_and_audits_open_whole():
    devices, audit = (jaxopf.load_result(STORED / name) for name in ("devices", "audit"))
    for name, result in (("devices", devices), ("audit", audit)):
        assert result.to_dict() == json.loads((STORED / name / "result.json").read_text())
    assert jaxopf.load(STORED / "devices.toml").names[-1] == "open_1" and len(devices.devices) == 5
    assert audit.audit["under_bound"] and audit.bound.lower_bound > audit.audit["claimed"]


def test_a_version_1_sweep_resumes(tmp_path, cli):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    next((tmp_path / "sweep" / "results").iterdir()).unlink()
    finished = cli(
        "sweep",
        tmp_path / "grid.m",
        "--load-scale",
        "0.8:1:3",
        "--runs",
        2,
        "--generations",
        3,
        "--out",
        tmp_path / "sweep",
    )
    assert finished.status == 0 and "Resuming" in finished.err
    found, stored = (
        list(jaxopf.load_result(place / "sweep").table.objective) for place in (tmp_path, STORED)
    )
    assert found == pytest.approx(stored, rel=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "Upgrade jaxopf"),
        ({"metrics": 3}, "damaged"),
        ({"format": "other"}, "not a jaxopf result"),
    ],
)
def test_a_newer_or_damaged_result_is_refused(change, message, write):
    document = json.loads((STORED / "result" / "result.json").read_text()) | change
    with pytest.raises(jaxopf.InputError, match=message):
        jaxopf.load_result(write("result.json", json.dumps(document)))
