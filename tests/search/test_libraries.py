"""Plain optimizers and those of other libraries, on a bowl that needs no power flow."""

import threading
from functools import partial

import numpy as np
import pytest

import jaxopf
from jaxopf.search.driver import Scores
from jaxopf.search.front_measures import Archive
from jaxopf.search.plain import task as plain
from jaxopf.search.plain.adapters import as_optimizer
from jaxopf.search.plain.task import FrontTask

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
#: The first control cannot move, and the optimum of the last is at its bound.
LOWER, UPPER = np.array([1.0, 0, 0, 0]), np.ones(4)


def bowl(x):
    """It has no power flow on a third of the box."""
    x = x.clip(LOWER, UPPER)
    value = 1 + ((x[:, 1:3] - 0.3) ** 2).sum(1) + x[:, 3]
    value[x[:, 1] > 2 / 3] = np.inf
    return x, Scores(value, value, 0 * x[:, 0], value)


def run(given, evaluations=600, score=bowl, upper=UPPER):
    return plain.run(
        as_optimizer(given), plain.ObjectiveTask(score, (LOWER, upper), evaluations, 20, 0)
    )


def test_a_runs_time_leaves_out_the_wait_for_another_thread(monkeypatch):
    clock, asked = [0.0], threading.Event()

    class Contended:
        def __enter__(self):
            clock[0] += 3
            asked.set()

        def __exit__(self, *_):
            pass

    def one_second(task):
        clock[0] += 1
        task(LOWER)

    monkeypatch.setattr(plain, "_global_random_numbers", Contended())
    monkeypatch.setattr(plain.Stopwatch, "_now", staticmethod(lambda: clock[0]))
    assert run(one_second).seconds == 1 and asked.is_set()


@pytest.mark.parametrize(
    ("optimizer", "words"),
    [
        (lambda task: None, "scored no candidate: it returned"),
        (lambda task: task([1]), r"ValueError.*4 controls \(test_libraries.py, line"),
        (lambda task: np.linalg.inv(task.lower), r"LinAlgError.*\(test_libraries.py, line"),
        (lambda task: task(np.full((700, 4), np.nan)), r"only .* NaN \(test_libraries.py, line"),
    ],
)
def test_one_that_scores_nothing_is_refused_at_its_own_line(optimizer, words):
    with pytest.raises(jaxopf.InputError, match=words):
        run(optimizer)


def test_an_error_of_ours_is_not_held_against_the_optimizer():
    def exhausted(x):
        raise MemoryError

    with pytest.raises(MemoryError):
        run(lambda task: task(LOWER), score=exhausted)


@pytest.mark.extras
def test_pymoo_sees_only_what_can_move():
    from pymoo.algorithms.soo.nonconvex.nrbo import NRBO
    from pymoo.algorithms.soo.nonconvex.pso import PSO

    found = run(PSO)
    assert (found.used, found.note, found.x[0]) == (600, "", 1) and found.trace[-1, 0] < 1.001
    assert "no control can move" in run(PSO, upper=LOWER).note
    assert not run(NRBO, 200).note and "max_iteration=" in run(NRBO(pop_size=20), 200).note


@pytest.mark.extras
def test_a_mealpy_class_that_refuses_the_population_says_what_to_do():
    kind = pytest.importorskip("mealpy").CEM.OriginalCEM
    with pytest.raises(jaxopf.InputError, match=r"population of 20: 'n_best'.*functools.partial"):
        run(kind)
    assert run(partial(kind, n_best=5), 100)[2::2] == (100, "")


@pytest.mark.extras
def test_mealpy_bears_candidates_with_no_power_flow():
    mealpy = pytest.importorskip("mealpy")
    for kind in (mealpy.ABC.OriginalABC, mealpy.IWO.OriginalIWO, mealpy.ALO.OriginalALO):
        assert run(kind, 300)[2::2] == (300, "")


@pytest.mark.extras
@pytest.mark.parametrize("name", ["OriginalGWO", "OriginalHHO", "OriginalGTO", "OriginalSA"])
def test_a_mealpy_class_ends_its_schedule_with_the_budget(name):
    class Watched(pytest.importorskip("mealpy").get_all_optimizers(verbose=False)[name]):
        def evolve(self, epoch):
            shares.append(epoch / self.epoch)
            super().evolve(epoch)

    shares = []
    assert run(Watched)[2::2] == (600, "")
    assert shares[-1] > 0.9 and shares.count(1) <= 2


@pytest.mark.extras
def test_a_mealpy_instance_that_does_not_fit_the_budget_says_so():
    kind = pytest.importorskip("mealpy").GWO.OriginalGWO
    assert "of its 10,000 steps" in run(kind(pop_size=40)).note
    assert "had run its 5 epochs" in run(kind(epoch=5, pop_size=40)).note
    assert not run(kind(epoch=14, pop_size=40)).note and not run(partial(kind, pop_size=9)).note


def offered_for_a_front(given):
    """Return every candidate of one run, and its note."""
    seen = []

    def score(x):
        seen.append(x := x.clip(LOWER, UPPER))
        values = np.c_[x[:, 1] + x[:, 3], 100 * (1 - x[:, 1] ** 0.5 + x[:, 2])]
        return x, plain.Scored(values, values, 0 * x[:, 0])

    task = FrontTask(score, ["a", "b"], Archive(4, 2, [200]), (LOWER, UPPER), 200, 20, 7, 1e30)
    note = plain.spend(as_optimizer(given), task)[1]
    return np.concatenate(seen), note


@pytest.mark.extras
def test_a_class_carries_nothing_from_run_to_run():
    from pymoo.algorithms.moo.spea2 import SPEA2

    (first, note), (second, _) = (offered_for_a_front(SPEA2) for _ in range(2))
    assert np.array_equal(first, second) and not note
    assert SPEA2().survival.norm is None


@pytest.mark.extras
def test_a_class_that_ignores_its_seed_is_marked():
    from pymoo.algorithms.moo.cmopso import CMOPSO
    from pymoo.algorithms.soo.nonconvex.pattern import PatternSearch

    assert "ignores its seed" in offered_for_a_front(CMOPSO)[1]
    assert "ignores its seed" in run(PatternSearch(), 60).note


@pytest.mark.extras
def test_a_class_whose_population_is_no_plain_number_runs():
    from pymoo.algorithms.soo.nonconvex.g3pcx import G3PCX

    assert run(G3PCX, 100).used == 100
