"""The sparse step against the dense one, and on grids and outage lists that only it can take."""

from concurrent.futures import CancelledError

import numpy as np
import pytest

import jaxopf
from jaxopf.engine.refinement import barrier
from jaxopf.engine.settings import choose_settings
from jaxopf.model.verdict import Verdict, cold_start
from jaxopf.optimum import screening
from jaxopf.optimum.attempts import Attempt, Refinement
from jaxopf.optimum.sparse.program import is_local
from jaxopf.runtime.compiler import trace_counts
from jaxopf.runtime.hardware import select
from tests import oracle
from tests.compiling import unoptimized
from tests.references import AWKWARD, PGLIB

extras = pytest.mark.extras
#: A user's limit that never binds makes the same problem take the dense step.
IDLE = {"idle": lambda state: state.vm_pu[0] - 9}
CONFLICTING = [8, 36, 51, 118, 160, 161, 125, 185]


def test_both_steps_reach_the_same_optimum_and_prices():
    options = {
        "objective": "cost + 3*loss + 900*emission + 200*voltage_deviation",
        "taps": {"branches": [3, 7]},
        "compensators": {"buses": [12, 70], "range_mvar": [-15, 15]},
        "generator": {
            row: {"emission": {"alpha": 4, "beta": -5, "gamma": 6, "omega": 0.01, "mu": row}}
            for row in range(1, 7)
        },
        "secure": [2],
    }
    problems = [jaxopf.load(AWKWARD, constraints=own, **options) for own in (None, IDLE)]
    assert [is_local(problem._study.model) for problem in problems] == [True, False]
    sparse, dense = (jaxopf.solve(problem, generations=0) for problem in problems)
    assert sparse.status == dense.status == "optimal"
    assert sparse.objective == pytest.approx(dense.objective, rel=1e-8)
    assert sparse.runs.iterations[0] <= dense.runs.iterations[0] + 5
    prices = ["price_per_mw", "price_per_mvar"]
    np.testing.assert_allclose(sparse.bus[prices], dense.bus[prices], atol=1e-3)


@unoptimized
def test_stretches_show_progress_change_nothing_and_can_be_stopped(monkeypatch):
    model = jaxopf.load("ieee30")._study.model
    attempts = [Attempt(model, model, model.controls.lower, cold_start(model)).from_middle()]
    (whole,) = barrier.minimise(attempts, select("cpu"), lambda _: None)
    monkeypatch.setattr(barrier, "_CHUNK_VALUES", 1)
    ticks = []
    (pieces,) = barrier.minimise(attempts, select("cpu"), ticks.append)
    np.testing.assert_array_equal(pieces.x, whole.x)
    assert len(ticks) > whole.iterations and min(ticks) >= 0 and sum(ticks) == pytest.approx(1)

    def interrupt(amount):
        raise CancelledError

    with pytest.raises(CancelledError):
        barrier.minimise(attempts, select("cpu"), interrupt)


def test_size_alone_does_not_bring_in_the_first_order_refiner():
    study = jaxopf.load(PGLIB / "pglib_opf_case13659_pegase.m")._study
    assert choose_settings(study).refiner == "interior-point"
    distant = study.weighted({"cost": 1.0, "l_index": 1.0})
    assert choose_settings(distant).refiner == "adam"
    with pytest.raises(jaxopf.InputError, match=r"too large .* with the L-index"):
        choose_settings(distant, refine="interior-point")


@extras
def test_a_large_grid_with_phase_shifters_holds_in_pypower(tmp_path):
    problem = jaxopf.load(PGLIB / "pglib_opf_case1888_rte.m")
    result = jaxopf.solve(problem, generations=0)
    assert result.status == "optimal" and jaxopf.check(problem, result.x).feasible
    assert result.objective == pytest.approx(1.4025e6, rel=1e-4)  # PGLib's BASELINE.md
    result.export(tmp_path / "solved.m")
    assert oracle.worst_excess_of_export(tmp_path / "solved.m") < 1e-6


@extras
def test_screening_gives_the_optimum_of_all_outages_together(tmp_path, monkeypatch):
    binding = [8, 36, 51, 102, 118, 125, 141, 185]
    together = jaxopf.solve(jaxopf.load("ieee118", secure=binding), generations=0)
    assert together.status == "optimal" and round(together.objective, 2) == 129_926.05
    together.export(tmp_path / "solved.m")
    held = [row for row in range(54, 90) if _holds(tmp_path / "solved.m", row)][:6]
    monkeypatch.setattr(screening, "FIRST_SIZE", 8)  # these two share the compile
    monkeypatch.setattr(screening, "_SPARE_ROOM_BUSES", 0)
    screened = jaxopf.solve(jaxopf.load("ieee118", secure=binding + held), generations=0)
    assert len(held) == 6 and screened.status == "optimal"
    assert screened.objective == pytest.approx(together.objective, rel=1e-7)
    screened.export(tmp_path / "screened.m")
    assert all(_holds(tmp_path / "screened.m", row) for row in binding + held)


@extras
def test_spare_topologies_change_no_iterate():
    model = jaxopf.load("ieee118", secure=CONFLICTING)._study.model
    start = Attempt(model, model, model.controls.lower, cold_start(model)).from_middle()
    intact = model.with_topologies(np.array([0]))
    own = Attempt(intact, intact, start.x, cold_start(intact))
    (padded,), (alone,) = (
        barrier.minimise([attempt], select("cpu"), lambda _: None)
        for attempt in (start._replace(in_use=1), own)
    )
    assert padded.status == alone.status and padded.iterations == alone.iterations
    np.testing.assert_allclose(padded.x, alone.x, atol=1e-6)
    np.testing.assert_allclose(padded.price.re, alone.price.re, rtol=1e-6)


@extras
def test_an_insecure_study_takes_one_program_for_all_rounds(tmp_path, monkeypatch):
    problem = jaxopf.load("ieee118", secure=CONFLICTING, limits={"load_vm_pu": [0.995, 1.06]})
    monkeypatch.setattr(screening, "_FEW_OUTAGES", 1)
    monkeypatch.setattr(screening, "FIRST_SIZE", 2)
    before = trace_counts.copy()
    result = jaxopf.solve(problem, generations=0)
    assert max((trace_counts - before).values(), default=0) <= 1
    found = result.to_dict()["security"]
    assert result.status == "infeasible" and found["insecurable"] == []
    result.export(tmp_path / "solved.m")
    broken = [row for row in CONFLICTING if not _holds(tmp_path / "solved.m", row)]
    assert found["violated"] == broken == [160]


def test_a_conflict_among_most_outages_takes_them_all():
    model = jaxopf.load("ieee118", secure="all")._study.model
    count, attempt = model.network.n_topologies, Attempt(model, model, None, None)
    quantities = {group: np.ones_like(band.upper) for group, band in model.bands.items()}
    broken = np.ones(count, bool), {}, quantities, np.ones(count), 1.0, cold_start(model)
    found = Refinement(Verdict(None, *broken, None, None), "optimal", "", 0, 0.0)
    rounds = [
        screening.next_round(attempt._replace(watched=tuple(range(1, 1 + size))), each, 8)
        for each in (found, found._replace(status="infeasible"))
        for size in (12, 36)
    ]
    assert [len(each.watched) for each in rounds] == [36, 108, 36, count - 1]
    assert [each.barrier > attempt.barrier for each in rounds] == [False, False, True, True]


def _holds(path, outage):
    return oracle.worst_excess_of_export(path, outage) < 1e-6
