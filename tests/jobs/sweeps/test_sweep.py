import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxopf
from jaxopf.answers.sweeps.row_statistics import compare
from tests import oracle
from tests.references import THREE_BUS


def pypower_cost(case, load_scale=1.0):
    case["bus"][:, 2:4] *= load_scale
    return oracle.optimum(case)["f"]


def test_load_levels_agree_with_pypower(cli, tmp_path):
    options = "--out", tmp_path, "--load-scale", "0.8:1.15:3", "--generations", 0
    assert cli("sweep", THREE_BUS, *options).status == 0
    table = pd.read_parquet(tmp_path / "results")
    assert list(table.load_scale) == [0.8, 0.975, 1.15] and table.feasible.all()
    expected = [pypower_cost(oracle.read_plain_case(THREE_BUS), k) for k in table.load_scale]
    assert list(table.objective) == pytest.approx(expected, rel=1e-6)


def test_a_scenario_table_of_loads_and_availability(tmp_path):
    scenarios = pd.DataFrame(
        {"hour": ["=night", "noon", "storm"], "pd_3_mw": [75, 150, 150], "available_2": [1, 0.3, 0]}
    )
    table = jaxopf.sweep(THREE_BUS, tmp_path, scenarios=scenarios, generations=30).table
    cases = [oracle.read_plain_case(THREE_BUS) for _ in range(3)]
    cases[0]["bus"][2, 2:4] = 75, 20
    cases[1]["gen"][1, 8] = 36
    cases[2]["gen"][1, 7] = 0
    assert list(table.objective) == pytest.approx(list(map(pypower_cost, cases)), rel=1e-6)
    assert (
        list(table.label) == list(scenarios.hour)
        and table.search_feasible.all()
        and table.pg_2_mw[2] == 0
    )


def test_failures_are_rows_with_a_reason(cli, tmp_path):
    finished = cli(
        "sweep",
        "ieee30",
        "--out",
        tmp_path,
        "--outages",
        "0,13",
        "--load-scale",
        "1,1.6,9",
        "--generations",
        0,
    )
    table = jaxopf.load_result(tmp_path).table
    assert finished.status == 1 and "1 of 6 rows are feasible" in finished.out
    assert list(table.status) == ["optimal", "infeasible", "diverged", *["islanded"] * 3]
    assert (
        "cuts off bus 11" in table.reason[3]
        and all(table.reason[1:])
        and table.objective[2:].isna().all()
    )
    assert "cuts off bus 11" in jaxopf.write_report(tmp_path).read_text()


def test_a_file_states_a_product_of_axes(write, tmp_path):
    plan = write(
        "plan.toml",
        f"""case = '{THREE_BUS}'
        search.generations = 0
        [sweep]
        load_scale = "0.9:1:2"
        random_loads = 2
        outages = [0, 1]
        weights.cost = [1, 2]
        runs = 2
        seed = 3""",
    )
    table = jaxopf.sweep(plan, tmp_path / "a").table
    assert (
        len(table) == 32
        and table.groupby(["load_scale", "load_sample", "outage", "weight_cost"]).size().eq(2).all()
    )
    np.testing.assert_allclose(table.objective, table.cost * table.weight_cost)
    assert table.cost.round(3).nunique() == 8
    assert not np.allclose(jaxopf.sweep(plan, tmp_path / "b", seed=4).table.cost, table.cost)


def test_algorithms_are_compared_on_paired_runs(tmp_path):
    sweep = jaxopf.sweep(
        "paper-1",
        tmp_path,
        algorithm=["rao1", "rao2", "rao3"],
        runs=8,
        generations=20,
        refine=False,
    )
    fitness = [rows.search_fitness.to_numpy() for _, rows in sweep.table.groupby("algorithm")]
    assert sweep.tests.p_value[0] == stats.wilcoxon(*fitness[:2]).pvalue
    assert sweep.tests.p_value[3] == stats.friedmanchisquare(*fitness).pvalue
    alone = jaxopf.solve("paper-1", algorithm="rao1", runs=8, generations=20, refine=False).runs
    assert sweep.statistics().loc["rao1", "mean"] == pytest.approx(
        alone.objective[alone.feasible].mean()
    )
    assert sweep.statistics().loc["rao1", "feasible_share"] == alone.feasible.mean()
    assert len(jaxopf.plot.algorithms(sweep).get_xticklabels()) == 3


def test_another_specification_is_refused_and_nothing_is_touched(tmp_path):
    jaxopf.sweep(THREE_BUS, tmp_path, load_scale=[1.0], generations=0)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    case = oracle.read_plain_case(THREE_BUS)
    case["bus"][1, 2] += 1
    for problem, options, key in (
        (THREE_BUS, {"load_scale": [1.1]}, "load_scale"),
        (THREE_BUS, {"seed": 1}, "seed"),
        (case, {}, "grid"),
    ):
        with pytest.raises(jaxopf.InputError, match=f"different sweep.*{key}"):
            jaxopf.sweep(problem, tmp_path, **{"load_scale": [1.0], "generations": 0} | options)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def paired(runs, scenarios, **columns):
    index = pd.MultiIndex.from_product([range(scenarios), range(runs)], names=["scenario", "run"])
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)


def test_luck_that_a_run_keeps_over_scenarios_makes_no_winner():
    random = np.random.default_rng(0)
    winners = 0
    for _ in range(100):
        a, b = random.normal(size=(2, 1, 8)) + 0.1 * random.normal(size=(2, 20, 8))
        (test,) = compare(paired(8, 20, a=a, b=b)).itertuples()
        assert test.pairs == 8 and (test.lower == "neither") == (test.p_value >= 0.05)
        winners += test.lower != "neither"
    assert winners <= 10


def test_a_better_algorithm_is_named_and_equal_ones_are_not():
    a = np.random.default_rng(0).normal(size=(3, 6))
    tests = compare(paired(6, 3, a=a, b=a - 1, c=a))
    assert list(tests.lower) == ["b", "neither", "b", "b"] and tests.p_value[0] == 2 / 2**6
    assert list(compare(paired(6, 3, a=a, b=a, c=a)).p_value) == [1.0] * 4


def test_load_levels_do_not_stand_in_for_runs(tmp_path):
    sweep = jaxopf.sweep(
        "paper-1",
        tmp_path,
        algorithm=["rao1", "rao2"],
        load_scale="0.9:1:20",
        generations=5,
        refine=False,
    )
    assert sweep.tests.empty and "too few runs" in sweep._repr_html_()
    assert list(sweep.tests) == ["test", "algorithms", "pairs", "p_value", "lower"]


def test_load_scale_is_the_factor_applied_and_groups_follow_the_axis(tmp_path):
    scenarios = pd.DataFrame({"load_scale": np.linspace(0.5, 1, 26)})
    sweep = jaxopf.sweep(
        THREE_BUS, tmp_path, scenarios=scenarios, load_scale=[1, 0.8], generations=0
    )
    table = sweep.table
    assert list(table.load_scale) == list(np.outer(scenarios.load_scale, [1, 0.8]).ravel())
    assert table.objective[1] == pytest.approx(
        pypower_cost(oracle.read_plain_case(THREE_BUS), 0.4), rel=1e-6
    )
    assert sweep.statistics().rows.to_dict() == {0.8: 26, 1.0: 26}
    assert list(sweep.statistics("load_scale").index) == sorted(set(table.load_scale))
    lines = jaxopf.plot.sweep_curve(sweep).lines
    assert [line.get_label() for line in lines] == ["load_scale_axis 0.8", "load_scale_axis 1.0"]
