"""Derivatives against central differences of direct calls, with other loads in each lane."""

import jax
import jax.numpy as jnp
import numpy as np

#: A shorter step would measure the power flow's tolerance.
STEP = 1e-3


def lanes(problem, count, seed=0):
    """Candidates near the middle of their ranges, and loads within a tenth of the study's."""
    rng = np.random.default_rng(seed)
    shares = rng.uniform(0.4, 0.6, (count, len(problem.names)))
    x = problem.lower + shares * (problem.upper - problem.lower)
    if any(name.startswith("open") for name in problem.names):  # few of those trees have a flow
        x = np.where(np.isfinite(problem.evaluate(x).objective)[:, None], x, np.nan)
        x[:] = x[np.isfinite(x[:, 0]).argmax()]
    loads = problem.pd_mw, problem.qd_mvar
    return x, *(own * rng.uniform(0.9, 1.1, (count, *own.shape)) for own in loads)


def mixed(simulation):
    """One number for each lane that depends on every kind of output."""
    state, count = simulation.state, len(simulation.objective)
    parts = state.vm_pu, state.va_rad, state.qg_mvar, state.p_to_mw, simulation.excess
    flat = (part.reshape(count, -1) for part in parts)
    return 1e-3 * simulation.objective + sum(p**2 @ jnp.cos(jnp.arange(p.shape[1])) for p in flat)


def ways(inputs, seed=1):
    """A direction for each input, as a share of its size."""
    rng = np.random.default_rng(seed)
    return tuple(0.1 * own * rng.normal(size=own.shape) for own in inputs)


def _differences(function, inputs, way):
    """By a whole step, and by a third of one."""

    def central(step):
        up, down = (
            function(*(a + h * b for a, b in zip(inputs, way, strict=True))) for h in (step, -step)
        )
        return jax.tree.map(lambda a, b: (np.asarray(a) - np.asarray(b)) / (2 * step), up, down)

    return central(STEP), central(STEP / 3)


def _assert_close(found, wanted, shorter, what):
    """A lane whose two differences disagree has a corner, such as a Q limit, and no reference."""
    found, wanted, shorter = (np.reshape(own, (len(own), -1)) for own in (found, wanted, shorter))
    assert np.isfinite(found).all(), what
    errors, doubts = (
        np.abs(own - wanted).max(1) / np.abs(wanted).max() for own in (found, shorter)
    )
    is_smooth = doubts < 2e-5
    assert is_smooth.mean() > 0.3, f"{what} has no reference: {doubts}"
    assert errors[is_smooth].max() < 1e-4, f"{what}: {errors[is_smooth]}"


def gradient_of(function, inputs, jit):
    return jit(jax.grad(lambda *given: function(*given).sum(), tuple(range(len(inputs)))))


def check_reverse(function, inputs, jit=jax.jit):
    """Each input apart, so that a large slope hides no small one."""
    slopes = gradient_of(function, inputs, jit)(*inputs)
    for k, (slope, way) in enumerate(zip(slopes, ways(inputs), strict=True)):
        alone = [way if other == k else 0 for other in range(len(inputs))]
        along = (slope * way).reshape(len(way), -1).sum(1)
        _assert_close(along, *_differences(function, inputs, alone), f"gradient in input {k}")


def check_forward(function, inputs, jit=jax.jit):
    found = jit(lambda *both: jax.jvp(function, *both)[1])(inputs, way := ways(inputs))
    _assert_close(found, *_differences(function, inputs, way), "tangent")


def check_second(function, inputs, jit=jax.jit, reverse=False):
    """The Hessian times a direction, against differences of the gradient."""
    plain, way = gradient_of(function, inputs, lambda f: f), ways(inputs)

    def product(inputs, way):
        return jax.vjp(plain, *inputs)[1](way) if reverse else jax.jvp(plain, inputs, way)[1]

    pairs = jit(product)(inputs, way), *_differences(jit(plain), inputs, way)
    for k, each in enumerate(zip(*pairs, strict=True)):
        _assert_close(*each, f"second derivative in input {k}")
