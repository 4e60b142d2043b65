"""A scenario table's probabilities weigh a sweep's statistics."""

import numpy as np
import pandas as pd
import pytest

import jaxopf
from jaxopf.engine.problem import study_of
from jaxopf.io.tables.series.scenarios import read_scenarios
from tests.references import THREE_BUS

#: The last has more load than the units can give.
LEVELS = pd.DataFrame(
    {
        "label": ["low", "usual", "high", "storm"],
        "load_scale": [0.5, 1, 1.2, 2],
        "probability": [0.2, 0.5, 0.25, 0.05],
    }
)


def test_statistics_and_totals_are_expected_values(cli, tmp_path):
    LEVELS.to_csv(table := tmp_path / "levels.csv", index=False)
    command = "sweep", THREE_BUS, "--generations", 0, "--scenarios", table, "--out", tmp_path / "s"
    (totals,) = cli(*command, "--json").json["totals"]
    sweep = jaxopf.load_result(tmp_path / "s")
    assert sweep.table.probability.tolist() == pytest.approx(LEVELS.probability)
    cost, weights = sweep.table.cost[:3], LEVELS.probability[:3]
    assert totals["cost"] == pytest.approx(cost @ weights / 0.95)
    assert totals["feasible_probability"] == pytest.approx(0.95)
    whole = sweep.statistics("algorithm").iloc[0]
    assert whole.feasible_share == pytest.approx(0.95)
    assert whole["mean"] == pytest.approx(np.average(cost, weights=weights))
    assert whole["std"] ** 2 == pytest.approx(np.cov(cost, aweights=weights, ddof=0))
    assert "Expected values" in cli(*command).out

    LEVELS.assign(probability=0.25).to_csv(table, index=False)
    assert "scenarios" in cli(*command).err


def test_a_fixed_solution_breaks_a_limit_with_a_probability(tmp_path):
    held = {"pg_mw": [0, 60, 40], "vg_pu": [1.02, 1.01, 1.0]}
    limits = jaxopf.sweep(THREE_BUS, tmp_path, scenarios=LEVELS, fixed=held).limits
    slack = limits[limits.name.str.contains("generator 1")].set_index("side")
    assert slack.share.to_dict() == pytest.approx({"min": 0.2, "max": 0.05})


def test_probabilities_are_checked():
    grid = study_of(jaxopf.load(THREE_BUS)).grid
    with pytest.warns(UserWarning, match="add up to 2, and are scaled"):
        assert read_scenarios(LEVELS.assign(probability=0.5), grid).probability.sum() == 1
    for value, message in ((0, "every probability is 0"), (-0.1, "must be from 0 to 1")):
        with pytest.raises(jaxopf.InputError, match=message):
            read_scenarios(LEVELS.assign(probability=value), grid)
    with pytest.warns(UserWarning, match="only labels the rows"):
        assert read_scenarios(LEVELS.assign(probability="high"), grid).labels[0] == "low high"
