"""The statistics of a comparison, against SciPy, scikit-posthocs and their stated level."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxopf.answers.comparisons import statistics
from jaxopf.answers.comparisons.columns import TARGETS
from jaxopf.answers.summary import for_people
from jaxopf.io.tables.presentation import aligned


def made_up(seed, offsets, runs=20, infeasible=0.0):
    rng, size = np.random.default_rng(seed), len(offsets) * runs
    objective = np.repeat(offsets, runs) + rng.exponential(size=size)
    feasible = rng.random(size) >= infeasible
    table = {
        "case": "grid",
        "algorithm": np.repeat(list("abcde")[: len(offsets)], runs),
        "run": np.tile(range(runs), len(offsets)),
        "objective": np.where(feasible, objective, -objective),  # breaking limits pays
        "feasible": feasible,
        "violation_pu": np.where(feasible, 0.0, rng.random(size)),
        **dict.fromkeys(["gap", "seconds", *TARGETS], 1.0),
    }
    return pd.DataFrame(table)


def test_ranks_and_tests_match_scipy():
    runs = made_up(0, [0, 0.3, 2, 2])
    samples = runs.objective.to_numpy().reshape(4, -1)
    ranks, tests = statistics.mean_ranks(runs).sort_values("algorithm"), statistics.pairwise(runs)
    assert list(ranks.mean_rank) == pytest.approx(stats.rankdata(samples, axis=0).mean(1))
    assert ranks.friedman_p[0] == pytest.approx(stats.friedmanchisquare(*samples).pvalue)
    assert tests.p_value[0] == pytest.approx(stats.mannwhitneyu(*samples[:2]).pvalue)
    assert tests.a12[0] == pytest.approx((samples[0][:, None] < samples[1]).mean())
    assert list(tests.better[1:]) == ["a", "a", "b", "b", "neither"]


@pytest.mark.extras
def test_holms_correction_matches_scikit_posthocs():
    import scikit_posthocs

    runs = made_up(1, [0, 0.2, 0.4, 0.6, 1])
    theirs = scikit_posthocs.posthoc_mannwhitney(runs, "objective", "algorithm", p_adjust="holm")
    tests = statistics.pairwise(runs)
    expected = [theirs.loc[pair] for pair in zip(tests.algorithm, tests.rival, strict=True)]
    assert list(tests.p_holm) == pytest.approx(expected)


def test_an_infeasible_run_is_behind_every_feasible_one():
    runs = made_up(2, [0, 5], runs=21, infeasible=0.3)
    place, table = statistics.standing(runs), statistics.summary(runs)
    assert place[runs.feasible].max() < place[~runs.feasible].min()
    assert place[~runs.feasible].corr(runs.violation_pu, method="spearman") == pytest.approx(1)
    own = runs.objective[:21].where(runs.feasible[:21], np.inf)
    assert (table.best[0], table["median"][0]) == (own.min(), own.median())
    assert statistics.summary(made_up(2, [0], infeasible=0.9))["median"].isna().all()


def test_equal_algorithms_differ_at_about_the_stated_level():
    tables = [made_up(seed, [0, 0, 0], infeasible=0.2).assign(case=seed) for seed in range(400)]
    tests = statistics.pairwise(pd.concat(tables, ignore_index=True))
    assert (tests.better != "neither").groupby(tests.case).any().mean() == pytest.approx(
        0.05, abs=0.025
    )


def test_a_small_number_keeps_its_digits_beside_a_large_one():
    assert aligned("refined", [129611.6195, 0.2037842]) == ["129611.61950", "0.20378"]


def test_a_p_value_has_an_exponent_only_if_it_is_tiny():
    assert aligned("p_holm", [1.0, 0.937, 0.0043, 3e-11]) == ["1.0", "0.94", "0.0043", "3.0e-11"]


def test_tables_for_people_have_headings_units_and_aligned_decimals():
    table = {
        "vm_pu": [1.0, 0.9512],
        "objective": [1234.5, None],
        "loss": [0.25, 10.0],
        "My term": [1, 2],
    }
    assert for_people(table, "$/h") == {
        "Voltage (p.u.)": ["1.0000", "0.9512"],
        "Objective ($/h)": ["1234.5", "-"],
        "Loss (MW)": ["0.25", "10.00"],
        "My term": [1, 2],
    }


def test_over_several_studies_each_is_one_block():
    offsets = [[0, 50, 100], [0, 100, 50], [50, 0, 100]]
    tables = [made_up(k, own, runs=30).assign(case=str(k)) for k, own in enumerate(offsets)]
    ranks = statistics.mean_ranks(pd.concat(tables, ignore_index=True))
    overall = ranks[ranks.case == "(all)"]
    assert list(overall.mean_rank) == pytest.approx([4 / 3, 2, 8 / 3])
    expected = stats.friedmanchisquare(*np.transpose(offsets)).pvalue
    assert overall.friedman_p.max() == pytest.approx(expected) == pytest.approx(0.26, abs=0.005)


def test_one_against_each_other_is_corrected_for_those_tests_alone():
    runs = made_up(0, [9, 18, 0, 27, 36], runs=5)
    assert statistics.pairwise(runs).better.eq("neither").all()
    against = statistics.pairwise(runs, "c")
    assert list(against.rival) == list("abde") and against.better.eq("c").all()
    assert list(against.p_holm) == pytest.approx([4 * 2 / 252] * 4)


def test_the_runs_that_holms_correction_needs():
    said = statistics.too_few_runs(14, 7)
    assert "91 tests: that takes 8 runs" in said and "enough to test one" in said
    assert statistics.too_few_runs(14, 3).endswith("against each rival takes 6.")
    assert "takes 4 runs" in statistics.too_few_runs(2, 3)
    assert not any(statistics.too_few_runs(*pair) for pair in [(14, 8), (1, 1), (2, 4), (9, 10**5)])


def test_ties_give_no_smaller_p_than_counting_does():
    runs = made_up(0, [0, 0], runs=3).assign(objective=np.repeat([1.0, 2.0], 3))
    exact = stats.mannwhitneyu([1] * 3, [2] * 3, method=stats.PermutationMethod())
    assert statistics.pairwise(runs).p_value[0] == pytest.approx(exact.pvalue)
