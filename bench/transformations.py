"""Check `evaluate` and `power_flows` under JAX's transformations, against direct calls.

    python -m bench.transformations [SUBJECT[:TRANSFORMATION,...] ...]

XLA aborts the process where it fails, so each check is named as it begins.
"""

import sys
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxopf
from bench.common import case_path

Function = Callable[[Array | np.ndarray], Array]
Subject = tuple[Function, np.ndarray]


def evaluating(case: str, **keys: object) -> Subject:
    problem = jaxopf.load(case, device="cpu", **keys)
    shares = np.random.default_rng(0).uniform(0.45, 0.55, (4, len(problem.lower)))
    x = np.asarray(problem.repair(problem.lower + shares * (problem.upper - problem.lower)))
    return lambda x: problem.evaluate(x).objective, x


def flowing(name: str, **constants: int) -> Subject:
    case = case_path(name)
    loads = jaxopf.power_flow(case).bus.pd_mw.to_numpy()
    x = loads * np.random.default_rng(0).uniform(0.9, 1.0, (4, len(loads)))
    return lambda x: jaxopf.power_flows(case, pd_mw=x, **constants).vm_pu.sum(-1), x


#: Each gives a function that closes over its model and uses one of its outputs, and a batch for it.
SUBJECTS = {
    "ieee118": lambda: evaluating("ieee118"),
    "secured": lambda: evaluating("ieee57", secure=[3, 5]),
    "held": lambda: evaluating("ieee118", hold_q_limits=True),
    "held-devices": lambda: evaluating("facts30", hold_q_limits=True),
    "facts30": lambda: evaluating("facts30"),
    "generators": lambda: evaluating("feeder33-dg"),
    "switches": lambda: evaluating("feeder33-switches"),
    "case118": lambda: flowing("case118"),
    "case30": lambda: flowing("case30"),
    "outage": lambda: flowing("case30", outage=3),
    "held-flows": lambda: flowing("case118", hold_q_limits=True),
}


def by_device() -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.devices()), ("batch",)), PartitionSpec("batch"))


def on_each_device(f: Function) -> Function:
    mesh, rows = by_device().mesh, by_device().spec
    return jax.shard_map(f, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)


def descent(f: Function, x: np.ndarray) -> Array:
    def step(x: Array, _: None) -> tuple[Array, Array]:
        value, slope = jax.value_and_grad(f)(x)
        return x - 0.0 * slope, value

    return lax.scan(step, x[0], length=2)[1][1:]


#: Each gives the values of the batch's first candidates.
TRANSFORMATIONS = {
    "jit": lambda f, x: jax.jit(f)(x[0])[None],
    "tiles": lambda f, x: jax.jit(f)(np.tile(x, (20, 1)))[:4],
    "vmap": lambda f, x: jax.jit(jax.vmap(jax.vmap(f)))(x.reshape(2, 2, -1)).ravel(),
    "scan": lambda f, x: lax.scan(lambda _, each: (None, f(each)), None, x)[1],
    "constant": lambda f, x: jax.jit(lambda: f(x) + f(jnp.copy(x)))() / 2,
    "twice": lambda f, x: jax.jit(lambda y: jnp.stack([f(jnp.copy(x[0])), f(y)]))(x[1]),
    "cond": lambda f, x: jax.vmap(lambda y: lax.cond(y.sum() > 0, f, jnp.sum, y))(x),
    "checkpoint": lambda f, x: jax.jit(jax.value_and_grad(jax.checkpoint(f)))(x[0])[0][None],
    "descent": descent,
    "sharded": lambda f, x: jax.jit(f)(jax.device_put(np.tile(x, (16, 1)), by_device()))[:4],
    "shard_map": lambda f, x: jax.jit(on_each_device(f))(x),
    "pmap": lambda f, x: jax.pmap(f)(x[: jax.device_count()]),
}


def check_gradient(f: Function, x: np.ndarray) -> None:
    """Along a line that leaves whole numbers, such as sites, as they are."""
    way = np.where(x[0] == x[0].round(), 0.0, 1e-4 * (x[1] - x[0]))
    slope = jax.jit(jax.grad(f))(x[0])
    assert np.isfinite(slope).all()
    np.testing.assert_allclose(slope @ way, (f(x[0] + way) - f(x[0] - way)) / 2, rtol=0.02)


def check(subject: str, names: list[str]) -> None:
    f, x = SUBJECTS[subject]()
    direct = cache(lambda: np.asarray(f(x)))
    for name in names or [*TRANSFORMATIONS, "grad"]:
        print(subject, name, flush=True)
        if name == "grad":
            check_gradient(f, x)
        else:
            found = TRANSFORMATIONS[name](f, x)
            assert np.isfinite(found).all()
            np.testing.assert_allclose(found, direct()[: len(found)], rtol=1e-6)


if __name__ == "__main__":
    for choice in sys.argv[1:] or SUBJECTS:
        subject, _, names = choice.partition(":")
        check(subject, names.split(",") if names else [])
