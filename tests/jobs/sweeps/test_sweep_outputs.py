"""The CSV, the summary and the report of a sweep."""

import io
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxopf
from jaxopf.answers.sweeps.sweep import rows_of
from jaxopf.errors import InputError
from jaxopf.io.sweep_folder import SweepFolder
from jaxopf.io.tables.table_text import to_csv
from jaxopf.report import style
from jaxopf.report.sweep_plots import DispatchStack
from tests.jobs.sweeps.test_sweep_resuming import DARK
from tests.references import DATA, THREE_BUS

DAY = pd.DataFrame(
    {"label": ["night", "noon", "$storm<b>", "dusk"], "load_scale": [0.5, 1, 2, 0.8]}
)


def dark_sweep(folder, table=DARK):
    return jaxopf.sweep(THREE_BUS, folder, scenarios=table)


def test_the_csv_has_every_digit_of_the_table(tmp_path):
    table = jaxopf.sweep(THREE_BUS, tmp_path, scenarios=DAY, generations=3, runs=2).table
    exact = {name: lambda text: float(text or "nan") for name in table.select_dtypes(float)}
    found = pd.read_csv(tmp_path / "results.csv", converters=exact)
    found["reason"] = found.reason.fillna("")
    pd.testing.assert_frame_equal(found, table, check_exact=True, check_dtype=False)


def test_the_csv_keeps_labels_as_text(tmp_path):
    labels = ["=1+1", "@a", 'a, "b"', "+x", "é"]
    table = dark_sweep(tmp_path, DARK.assign(label=labels)).table
    expected = pd.read_csv(io.StringIO(to_csv({"label": labels}))).label
    assert list(pd.read_csv(tmp_path / "results.csv").label) == list(expected) != list(table.label)


def test_a_users_csv_is_refused_before_any_work(tmp_path):
    file = tmp_path / "results.csv"
    file.write_text("mine")
    with pytest.raises(InputError, match=r"results\.csv is not as jaxopf wrote it"):
        dark_sweep(tmp_path)
    assert list(tmp_path.iterdir()) == [file]
    file.unlink()
    dark_sweep(tmp_path)
    file.write_text(edited := file.read_text() + "my note\n")
    with pytest.raises(InputError, match="would be lost"):
        dark_sweep(tmp_path)
    assert file.read_text() == edited


def test_the_csv_is_there_only_while_the_sweep_is_complete(tmp_path, monkeypatch):
    dark_sweep(tmp_path)
    file = tmp_path / "results.csv"
    whole = file.read_bytes()
    (tmp_path / "results" / "part-0000001.parquet").unlink()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(SweepFolder, "write", lambda *_: 1 / 0)
        dark_sweep(tmp_path)
    assert not file.exists()
    dark_sweep(tmp_path)
    assert file.read_bytes() == whole


def test_a_released_folder_keeps_its_own_columns(tmp_path):
    shutil.copytree(DATA / "stored" / "v1", tmp_path, dirs_exist_ok=True)
    folder = tmp_path / "sweep"
    columns = list(jaxopf.load_result(folder).table)
    (folder / "results" / "part-0000001.parquet").unlink()
    sweep = jaxopf.sweep(tmp_path / "grid.m", folder, load_scale="0.8:1:3", runs=2, generations=3)
    assert list(sweep.table) == list(pd.read_csv(folder / "results.csv")) == columns
    assert list(rows_of(sweep).totals) == ["feasible_scenarios", "scenarios", "cost", "loss"]
    assert "Dispatch" not in jaxopf.write_report(folder).read_text()


def test_rows_that_an_earlier_jaxopf_added_without_the_load_are_computed_again(tmp_path):
    dark_sweep(tmp_path)
    file = tmp_path / "results" / "part-0000001.parquet"
    part = pq.read_table(file)
    place = part.column_names.index("load_mw")
    pq.write_table(part.set_column(place, "load_mw", pa.nulls(1, pa.float64())), file)
    assert not jaxopf.load_result(tmp_path).complete
    assert list(dark_sweep(tmp_path).table.load_mw) == [200] * 5


def test_a_term_keeps_a_name_that_the_load_would_take(tmp_path):
    problem = jaxopf.load(THREE_BUS, terms={"load_mw": lambda state: state.pg_mw[0]})
    sweep = jaxopf.sweep(problem, tmp_path, scenarios=DARK)
    assert sweep.complete and sweep.table.load_mw.isna().all()


def test_labels_reach_the_summary_the_plots_and_the_report(tmp_path):
    sweep = jaxopf.sweep(THREE_BUS, tmp_path, scenarios=DAY, generations=0)
    tables = sweep._summary().tables
    assert tables["Rows"]["label"] == list(DAY.label)
    assert tables["Rows that are not feasible"]["label"] == ["$storm<b>"]
    shown = {name for table in tables.values() for name in table}
    assert not shown & {"run", "algorithm", "std", "search_objective", "search_mean"}
    ticks = jaxopf.plot.sweep_curve(sweep, style.detached_axes()).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["night", "noon", r"\$storm<b>", "dusk"]
    page = jaxopf.write_report(tmp_path).read_text()
    assert "$storm&lt;b&gt;" in page and "Dispatch" in page and "3 of 4" in page
    assert ">noon</td>" in page


def test_searches_are_compared_within_each_scenario(tmp_path):
    sweep = jaxopf.sweep(THREE_BUS, tmp_path, load_scale=[0.5, 1], generations=3, runs=2)
    gaps = sweep.table.groupby("scenario").search_fitness.agg(np.ptp)
    drawn = [
        y
        for line in jaxopf.plot.algorithms(sweep, style.detached_axes()).lines
        for y in line.get_ydata()
    ]
    assert (min(drawn), max(drawn)) == (0, pytest.approx(gaps.max()))


def test_totals_count_each_feasible_scenario_once(cli, tmp_path):
    DAY.to_csv(tmp_path / "day.csv", index=False)
    options = "--algorithm", "rao3,rao1", "--runs", 2, "--generations", 0, "--json"
    out = tmp_path / "out"
    finished = cli("sweep", THREE_BUS, "--scenarios", tmp_path / "day.csv", "--out", out, *options)
    table = jaxopf.load_result(out).table.query("feasible")
    assert len(finished.json["totals"]) == 2
    for total in finished.json["totals"]:
        own = table[table.algorithm == total["algorithm"]]
        assert (total["feasible_scenarios"], total["scenarios"]) == (3, 4)
        assert total["cost"] == pytest.approx(own.groupby("label").cost.min().sum())
        assert total["load_mw"] == pytest.approx(460)
        assert total["generation_mw"] == pytest.approx(460 + total["loss"])


@pytest.mark.parametrize(
    "axes",
    [
        {"load_scale": "0.5:1:450"},
        {"outages": [0, 3, 1], "load_scale": [9, 0.7], "runs": 2},
        {"random_loads": 5},
    ],
)
def test_the_dispatch_stacks_up_to_the_load_and_loss(axes, tmp_path):
    sweep = jaxopf.sweep(THREE_BUS, tmp_path, generations=0, **axes)
    dispatch = DispatchStack.of(rows_of(sweep))
    ax = dispatch.draw(style.detached_axes())
    top = max(path.vertices[:, 1].max() for path in ax.collections[2].get_paths())
    feasible = sweep.table.query("feasible")
    np.testing.assert_allclose(top, (feasible.load_mw + feasible.loss).max(), rtol=1e-3)
    assert ax.get_legend_handles_labels()[1][0] == "bus 1 (slack)"
