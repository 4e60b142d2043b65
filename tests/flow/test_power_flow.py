"""The batched power flow against PYPOWER, dense algebra and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxopf
from jaxopf.algebra import ordering, sparse_lu
from jaxopf.algebra.phasor import Phasor
from jaxopf.flow import chord, tiles
from jaxopf.io.cases.matpower import format_m
from jaxopf.model.point import setpoints
from jaxopf.study.solved.grid import with_controls
from tests import oracle
from tests.compiling import unoptimized, unoptimized_jit
from tests.references import AWKWARD, MATPOWER, ROOT


def random_candidates(problem, count, seed=0):
    return np.random.default_rng(seed).uniform(
        problem.lower, problem.upper, (count, len(problem.names))
    )


@unoptimized_jit
def fast_flow(model, x):
    near = tiles.anchor(model.network, setpoints(model, x.mean(0)[:, None]))
    return tiles.solve_near(model.network, setpoints(model, x.T), near)[0]


def assert_voltages_match(problem, x, case_of, wide=False):
    flow = fast_flow(problem._study.model.for_batches(wide), x)
    assert flow.converged.all()
    ours = np.asarray(flow.voltage.re + 1j * flow.voltage.im).T
    for candidate, voltage in zip(x[:6], ours, strict=False):
        theirs = oracle.voltages(oracle.power_flow(case_of(candidate)))
        np.testing.assert_allclose(
            voltage, theirs[problem._study.structure.layout.buses], rtol=0, atol=1e-8
        )


@pytest.mark.parametrize("name", ["ieee30", "ieee118"])
def test_voltages_match_pypower(name):
    problem = jaxopf.load(name)

    def case_of(x):
        case = oracle.read_plain_case(ROOT / "cases" / f"{name}.m")
        for label, value in zip(problem.names, x, strict=True):
            kind, number = label.split("_")[0], int(label.split("_")[1])
            if kind in ("pg", "vg"):
                case["gen"][case["gen"][:, 0] == number, 1 if kind == "pg" else 5] = value * (
                    100 if kind == "pg" else 1
                )
            elif kind == "tap":
                case["branch"][number - 1, 8] = value
            else:
                case["bus"][number - 1, 5] = 100 * value
        return case

    assert_voltages_match(problem, random_candidates(problem, 32), case_of)


@pytest.mark.parametrize(
    ("path", "wide"),
    [(AWKWARD, False), (MATPOWER / "case300.m", False), (MATPOWER / "case300.m", True)],
    ids=["awkward", "300", "wide-sparse-path"],
)
def test_the_whole_network_model_matches_pypower(path, wide, write, monkeypatch):
    monkeypatch.setattr(chord, "MAX_DENSE_BUSES", 200)
    problem = jaxopf.load(path, taps={"branches": [3, 7]}, objective="loss")
    study = problem._study
    gen = study.grid.gen
    centre = np.r_[
        gen[study.structure.pg_units, 1] / study.grid.base_mva,
        study.grid.bus[study.structure.vg_buses, 7],
        study.grid.tap_ratio[[2, 6]],
    ]
    x = centre + np.random.default_rng(1).uniform(-0.02, 0.02, (16, len(centre)))
    assert_voltages_match(
        problem,
        x,
        lambda x: oracle.read_plain_case(write("c.m", format_m(with_controls(study, x), "c"))),
        wide,
    )


@settings(max_examples=8)
@given(st.integers(1, 25), st.integers(0, 2**32 - 1))
def test_sparse_lu_solves_any_pattern_and_its_transpose(size, seed):
    rng = np.random.default_rng(seed)
    ends = rng.integers(size, size=(2, 2 * size))
    rows, columns = np.r_[ends[0], ends[1], :size], np.r_[ends[1], ends[0], :size]
    values = rng.normal(size=(len(rows), 2, 2))
    values[-size:] += 20 * np.eye(2)
    plan, block = ordering.schedule(size, rows, columns)
    matrix, dense = np.zeros((len(plan.block_column), 2, 2)), np.zeros((size, size, 2, 2))
    np.add.at(matrix, block, values)
    np.add.at(dense, (rows, columns), values)
    dense, rhs = dense.transpose(0, 2, 1, 3).reshape(2 * size, -1), rng.normal(size=(size, 2, 3))

    @unoptimized_jit
    def both(matrix, rhs):
        eliminated = sparse_lu.eliminate(plan, matrix)
        return [
            sparse_lu.solve(plan, sparse_lu.factors(plan, eliminated, size, t), rhs)
            for t in (False, True)
        ]

    for solution, a in zip(both(matrix[..., None], rhs), (dense, dense.T), strict=True):
        np.testing.assert_allclose(a @ solution.reshape(-1, 3), rhs.reshape(-1, 3), atol=1e-10)


def test_bad_candidates_rank_last_and_leave_the_rest_alone():
    problem = jaxopf.load("ieee30")
    x = random_candidates(problem, 100)
    clean = problem.evaluate(x)
    x[3, 0], x[17, 2], x[40, 6], x[70, 12] = np.nan, 1e4, np.inf, 0.0
    bad = np.isin(np.arange(100), [3, 17, 40, 70])
    scores = problem.evaluate(x)
    assert (np.asarray(scores.converged) == ~bad).all()
    assert (scores.fitness[bad] == np.inf).all() and not scores.feasible[bad].any()
    np.testing.assert_allclose(scores.objective[~bad], clean.objective[~bad], rtol=1e-8)


def test_a_far_candidate_is_rescued_by_newton():
    problem = jaxopf.load("ieee30")
    x = random_candidates(problem, 32)
    x[5, :5] = 1.5
    scores, alone = problem.evaluate(x), problem.evaluate(x[5])
    assert scores.converged.all()
    assert scores.objective[5] == pytest.approx(float(alone.objective), rel=1e-8)


@pytest.mark.parametrize("shape", [(), (0,), (3,), (2, 5), (2500,)])
def test_any_batch_shape_gives_the_same_scores(shape):
    problem = jaxopf.load("ieee30")
    x = random_candidates(problem, 2500)
    count = int(np.prod(shape))
    scores = problem.evaluate(x[:count].reshape(*shape, 24))
    assert scores.fitness.shape == scores.metrics["cost"].shape == shape
    np.testing.assert_allclose(
        scores.objective.ravel(), problem.evaluate(x[::-1]).objective[::-1][:count], rtol=1e-8
    )


def test_jit_and_vmap_agree_with_a_plain_call_under_strict_promotion():
    problem = jaxopf.load("ieee30")
    x = random_candidates(problem, 150).reshape(3, 50, -1)
    with jax.numpy_rank_promotion("raise"):
        mapped = jax.jit(jax.vmap(jax.vmap(problem.evaluate)))(x)
    np.testing.assert_allclose(mapped.objective, problem.evaluate(x).objective, rtol=1e-8)


@unoptimized
def test_gradients_of_every_term_match_finite_differences():
    problem = jaxopf.load(
        "ieee30-valve",
        objective="cost + 9*loss + 500*emission + 160*voltage_deviation + 900*l_index",
    )
    x = random_candidates(problem, 3)
    x[2, 0] = 1e4
    slopes = jax.jacrev(lambda x: jnp.stack(problem.evaluate(x)[:2]))
    gradient = unoptimized_jit(jax.vmap(slopes))(x)
    step = 1e-5 * np.eye(24)
    up, down = (problem.evaluate(x[:2, None] + sign * step) for sign in (1, -1))
    for k in (0, 1):
        differences = (up[k] - down[k]) / 2e-5
        np.testing.assert_allclose(
            gradient[:2, k], differences, rtol=1e-4, atol=1e-5 * np.abs(differences).max()
        )
    assert not gradient[2].any()


def test_the_angle_by_series_is_the_angle():
    angles = np.r_[np.linspace(-np.pi, np.pi, 1001)[1:], 1e-300, np.pi / 2]
    found = Phasor.of(3 * np.exp(1j * angles)).angle_by_series()
    np.testing.assert_allclose(found, angles, rtol=2e-15, atol=1e-300)


def test_a_wrong_shape_is_refused():
    with pytest.raises(jaxopf.InputError, match="24 controls"):
        jaxopf.load("ieee30").evaluate(np.ones((4, 23)))
