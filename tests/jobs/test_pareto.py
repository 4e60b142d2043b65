"""A front's discrete choices, against an enumeration in PYPOWER."""

from contextlib import suppress
from itertools import combinations

import numpy as np
import pytest

import jaxopf
from jaxopf.engine import pipeline
from jaxopf.engine.judging import verdicts
from jaxopf.optimum import moves
from tests import oracle
from tests.engine.test_sites import SWITCHED, is_radial
from tests.references import FOUR_BUS, TWO_FEEDERS

TERMS = ["loss", "voltage_deviation"]


def raised():
    """With the substations high, a longer path brings voltages nearer to 1 and loses more."""
    case = oracle.read_plain_case(TWO_FEEDERS)
    case["bus"][:, 11], case["bus"][:2, 12], case["gen"][:, 5] = 1.08, 1.08, 1.08
    return case


def feasible_points(grid):
    for opened in combinations(range(1, 11), 3):
        if is_radial(grid, opened):
            case = raised()
            case["branch"][:, 10] = ~np.isin(np.arange(1, 11), opened)
            with suppress(AssertionError):
                if oracle.worst_excess(solved := oracle.power_flow(case)) <= 1e-6:
                    deviation = np.abs(solved["bus"][2:, 7] - 1).sum()
                    yield solved["branch"][:, [13, 15]].sum(), deviation


def test_every_sum_of_a_short_front_searches_sites_as_solve_does(monkeypatch):
    problem, refined, sums = jaxopf.load(raised(), **SWITCHED), pipeline.refined, []

    def watched(studies, *others):
        sums.extend((study.weights, others[-1]) for study in studies)
        return refined(studies, *others)

    def one_start(study, settings, hardware):
        """In place of a search, which would take longest to compile."""
        return verdicts([study.model], [moves.first_point(study.model)], hardware)

    monkeypatch.setattr("jaxopf.jobs.pareto._search", one_start)
    monkeypatch.setattr(pipeline, "refined", watched)
    front = jaxopf.pareto(problem, TERMS, points=4).table[TERMS].to_numpy()
    every = np.array(list(feasible_points(problem._study.grid)))
    assert len(sums) > 2
    for weights, explores in sums:
        row = [weights[term] for term in TERMS]
        assert explores and (front @ row).min() == pytest.approx((every @ row).min(), rel=1e-6)


@pytest.mark.parametrize("name", ["nope", "pso"])
def test_it_offers_only_the_algorithms_that_it_takes(cli, name):
    refusal = cli("pareto", FOUR_BUS, "--algorithm", name).err
    assert "rao1, rao2, rao3, jaya, nsga2, mopso, and not" in refusal and "shade" not in refusal
