"""Derivatives and loads as inputs, each as a ratio to its peer in the same turn, on one core.

    python -m bench.gradients [--only evaluate,loads,flows]

`flows` needs lightsim2grid and PyTorch, which `make bench-gradients` installs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopf
from bench import peers
from bench.common import run_jobs, seconds
from bench.evaluate import candidates, good_solution

_COUNT, _TURNS = 4096, 11


def _in_turns(**works: Callable[[], Any]) -> dict[str, float]:
    """Return the first's µs for each candidate, and each other's time over that."""
    for work in works.values():
        work()
    times = np.array([[seconds(work) for work in works.values()] for _ in range(_TURNS)])
    first, *others = works
    ratios = np.median(times[:, 1:] / times[:, :1], 0).round(2).tolist()
    each = round(float(np.median(times[:, 0])) / _COUNT * 1e6, 2)
    return {f"{first}_us": each} | dict(zip(others, ratios, strict=True))


def _near(name: str) -> tuple[jaxopf.Problem, jax.Array]:
    problem = jaxopf.load(name, device="cpu")
    return problem, jnp.asarray(candidates(problem, good_solution(name).x, "near", _COUNT))


def _loads(pd_mw: np.ndarray, qd_mvar: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    factors = np.random.default_rng(0).uniform(0.8, 1.2, (_COUNT, len(pd_mw)))
    return factors * pd_mw, factors * qd_mvar


def evaluate() -> dict[str, Any]:
    """Against a direct call, which is the fastest way to the value."""

    def timed(problem: jaxopf.Problem, x: jax.Array) -> dict[str, float]:
        def total(x: jax.Array) -> jax.Array:
            return problem.evaluate(x).fitness.sum()

        both, mapped = jax.value_and_grad(total), jax.vmap(jax.grad(total))
        return _in_turns(
            value=partial(problem.evaluate, x),
            grad=partial(jax.jit(jax.grad(total)), x),
            vmap_grad=partial(jax.jit(mapped), x),
            value_and_grad=partial(jax.jit(both), x),
        )

    return {name: timed(*_near(name)) for name in ("ieee57", "ieee118")}


def loads() -> dict[str, Any]:
    """Other loads make other flows, so the study's own, once for each candidate, are timed too."""

    def timed(problem: jaxopf.Problem, x: jax.Array) -> dict[str, float]:
        own = (np.tile(part, (_COUNT, 1)) for part in (problem.pd_mw, problem.qd_mvar))
        varied = _loads(problem.pd_mw, problem.qd_mvar)
        return _in_turns(
            without=partial(problem.evaluate, x),
            same_loads=partial(problem.evaluate, x, *own),
            other_loads=partial(problem.evaluate, x, *varied),
            simulate=lambda: problem.simulate(x, *varied).excess,
        )

    return {name: timed(*_near(name)) for name in ("ieee57", "ieee118")}


def flows() -> dict[str, Any]:
    """The sum of squared voltages on 118 buses, and its gradient in every load's P and Q."""
    case = peers.solved_case(solution := good_solution("paper-11"))
    given = _loads(case["bus"][:, 2], case["bus"][:, 3])
    fed = solution.bus.qd_mvar.to_numpy() - case["bus"][:, 3]  # the peer's are less compensators

    def total(pd_mw: jax.Array, qd_mvar: jax.Array) -> jax.Array:
        return (jaxopf.power_flows(solution, pd_mw=pd_mw, qd_mvar=qd_mvar).vm_pu ** 2).sum()

    ours = partial(jax.jit(jax.value_and_grad(total, (0, 1))), *map(jnp.asarray, given))
    buses, theirs = peers.lightsim_gradient(case, given[0], given[1] - fed)
    for own, peer in zip(ours()[1], theirs(), strict=True):
        np.testing.assert_allclose(own[:, buses], peer, atol=1e-6 * np.abs(peer).max())
    return _in_turns(jaxopf=ours, lightsim2grid=theirs)


if __name__ == "__main__":
    run_jobs("gradients", __doc__, [evaluate, loads, flows])
