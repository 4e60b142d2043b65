"""The algorithms for fronts beside pymoo's, the archive, and the measures."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxopf.search import front_measures
from jaxopf.search.front_measures import Archive
from jaxopf.search.plain.adapters import as_optimizer
from jaxopf.search.plain.task import FrontTask, Scored, spend
from tests.search import zdt

#: Median hypervolumes of pymoo 0.6.2's NSGA2 and MOPSO_CD, from `python -m bench.rival_fronts`.
#: The latter collapses to a point on ZDT2, so NSGA2's stands there.
PYMOO = {"nsga2": (0.8698, 0.5364, 1.3275), "mopso": (0.8674, 0.5364, 1.3252)}
POINTS = arrays(int, st.tuples(st.integers(1, 12), st.integers(2, 4)), elements=st.integers(0, 5))


def undominated(points):
    distinct = set(map(tuple, points))
    return {p for p in distinct if not any(q != p and np.less_equal(q, p).all() for q in distinct)}


@pytest.mark.parametrize("problem", zdt.PROBLEMS)
@pytest.mark.parametrize(("name", "within"), [("nsga2", 0.002), ("mopso", 0.05)])
def test_it_reaches_pymoos_hypervolume(name, within, problem):
    theirs = PYMOO[name][zdt.PROBLEMS.index(problem)]
    assert zdt.median_hypervolume(name, problem, 3) == pytest.approx(theirs, rel=within)


@pytest.mark.parametrize("name", zdt.NAMES)
def test_it_finds_a_narrow_feasible_strip_at_exactly_its_budget(name):
    used, front = zdt.one_run(name, "zdt1", 0, budget=9007, least=0.999)
    assert used == 9007 and len(front) and front[:, 0].min() >= 0.999 and front[:, 1].min() < 1


@given(POINTS)
def test_the_measures_follow_their_definitions(points):
    rows, scaled = front_measures.non_dominated(points), points * front_measures.REFERENCE / 5
    assert list(map(tuple, points[rows])) == sorted(undominated(points))
    cells = np.array(list(product(range(5), repeat=points.shape[1])))
    share = (points[None] <= cells[:, None]).all(2).any(1).mean()
    assert front_measures.hypervolume(scaled) == pytest.approx(share * 1.1 ** points.shape[1])
    short = np.linalg.norm(np.maximum(scaled[None, :3] - scaled[rows, None], 0), axis=2)
    assert front_measures.igd_plus(scaled[:3], scaled[rows]) == pytest.approx(short.min(1).mean())
    chosen = front_measures.covering(scaled[rows], 4)
    assert len(set(chosen)) == min(4, len(rows))
    assert np.array_equal(scaled[rows[chosen]].min(0), scaled.min(0))


def test_spacing_is_the_deviation_of_the_nearest_distances():
    assert front_measures.spacing(np.array([[0.0, 4], [1, 3], [4, 0]])) == np.std([2, 2, 6], ddof=1)


@given(POINTS, st.integers(1, 5))
def test_an_archive_holds_the_best_of_all_so_far_however_they_come(points, batch):
    violation, marks = (points.sum(1) % 3 == 0) * (1.0 + points[:, 0]), [1, 1, 4, 7, 20]
    archive = Archive(1, points.shape[1], marks)
    for first in range(0, len(points), batch):
        rows = np.arange(first, min(first + batch, len(points)))
        archive.add(rows[:, None], points[rows], violation[rows], rows[-1] + 1)
    for mark, then in zip(marks, archive.history(), strict=True):
        assert sorted(map(tuple, then)) == sorted(undominated(points[:mark][violation[:mark] == 0]))
    x, values = archive.front()
    assert np.array_equal(points[x[:, 0].astype(int)], values)
    assert archive.nearest == [violation.argmin()]


@pytest.mark.extras
@pytest.mark.parametrize("path", ["nsga3.NSGA3", "moead.MOEAD", "sms.SMSEMOA", "mopso_cd.MOPSO_CD"])
def test_pymoos_classes_keep_to_the_limits_whatever_the_terms_scales(path):
    """The whole front of the box breaks the limit, and a part of the box has no flow."""
    module, name = path.split(".")
    kind = getattr(pytest.importorskip(f"pymoo.algorithms.moo.{module}"), name)

    def score(x):
        failed = np.where(x[:, 1] > 0.9, np.inf, 0)
        values = np.c_[1e4 * (1 + x[:, 0]), 1 - x[:, 0] + x[:, 1]] + failed[:, None]
        return x, Scored(values, values, np.maximum(0.5 - x[:, 1], 0) + failed)

    archive = Archive(3, 2, [])
    task = FrontTask(score, "ab", archive, (np.zeros(3), np.array([1, 1, 0])), 301, 20, 0, 1e30)
    _, note = spend(as_optimizer(kind), task)
    front = archive.front()[1] / [1e4, 1] - [1, 0.5]
    assert (task.used, note) == (301, "") and front_measures.hypervolume(front) > 0.64  # of 0.71
