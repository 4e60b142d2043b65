"""CMA-ES with the default settings and negative weights of Hansen's tutorial (2016).

It samples with the covariance's Cholesky factor, as Krause, Arbones and Igel (2016) do, which
spares an eigendecomposition. Controls are scaled to their ranges. The search itself is unbounded,
and is folded into the ranges, so that no clipped point misleads it. It does not restart.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.runtime.arrays import dot
from jaxopf.search.method import Context, Method, Population, Positive

#: The share of a range in which the fold is a parabola, so that an optimum at a bound is smooth.
_BEND = 0.05

#: A named tuple with a `mean`, `normal` and `age`.
Gaussian = TypeVar("Gaussian", bound=Any)


class Distribution(NamedTuple):
    mean: Array
    sigma: Array
    covariance: Array
    factor: Array
    sigma_path: Array
    covariance_path: Array
    #: The standard normal numbers behind the candidates, and how many generations came before.
    normal: Array
    age: Array


@dataclass(frozen=True)
class CovarianceAdaptation(Method[Distribution]):
    name, smallest_population = "cmaes", 4

    #: The first step size, as a share of each range.
    sigma: Positive = 0.3

    @property
    def is_dense(self) -> bool:
        return True

    def init(self, key: Array, first: Population, context: Context) -> Distribution:
        zero, unit = jnp.zeros_like(first.x[0]), jnp.eye(first.x.shape[1])
        sigma, normal = jnp.float64(self.sigma), jnp.zeros_like(first.x)
        return Distribution(zero, sigma, unit, unit, zero, zero, normal, jnp.float64(0))

    def step(
        self, key: Array, state: Distribution, trials: Population, context: Context
    ) -> tuple[Distribution, Array]:
        adapted = _adapted(state, state.normal[jnp.argsort(trials.fitness)])
        is_sound = jnp.isfinite(adapted.factor.sum() + adapted.sigma)
        new = next_distribution(key, state, adapted, is_sound, trials, context)
        scaled = folded(new.mean[None] + new.sigma * dot(new.normal, new.factor.T))
        return new, context.lower + scaled * context.span


def next_distribution(
    key: Array, now: Gaussian, adapted: Gaussian, is_sound: Array, trials: Population, at: Context
) -> Gaussian:
    """Take the adapted distribution if it is sound, and draw the next normal numbers."""
    span = jnp.where(at.span > 0, at.span, 1)
    if at.moved is not None:
        # Where scoring moved all candidates one way, they tie, and the mean would drift for ever.
        common = (at.moved.min(0).clip(min=0) + at.moved.max(0).clip(max=0)) / span[0]
        way = jnp.sign(jax.jvp(folded, (adapted.mean,), (jnp.ones_like(common),))[1])
        adapted = adapted._replace(mean=adapted.mean + way * common)
    # The first population is uniform and not its own, so it only gives the mean: its best.
    first = now._replace(mean=((trials.best - at.lower) / span)[0], age=now.age + 1)
    kept = jax.tree.map(lambda a, b: jnp.where(now.age > 0, a, b), now, first)
    new = jax.tree.map(lambda a, b: jnp.where(is_sound & (now.age > 0), a, b), adapted, kept)
    return new._replace(normal=jax.random.normal(key, trials.x.shape, jnp.float32).astype(float))


class Selection(NamedTuple):
    """The weights of the better and the worse half. Names are those of the tutorial."""

    good: np.ndarray
    bad: np.ndarray
    mu_eff: float
    n: int

    @staticmethod
    def of(size: int, n: int) -> "Selection":
        w = np.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
        good, bad = w.clip(min=0) / w.clip(min=0).sum(), w.clip(max=0) / -w.clip(max=0).sum()
        return Selection(good, bad, 1 / (good**2).sum(), n)

    def step_size(
        self, sigma: Array, path: Array, z_mean: Array, age: Array
    ) -> tuple[Array, Array, Array]:
        """Return the new path, whether it is short enough to learn from, and the new sigma."""
        _, _, mu_eff, n = self
        c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
        d_sigma = 1 + 2 * max(0, np.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma
        expected = np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        path = (1 - c_sigma) * path + np.sqrt(c_sigma * (2 - c_sigma) * mu_eff) * z_mean
        length = jnp.linalg.norm(path) / expected
        h = length / jnp.sqrt(1 - (1 - c_sigma) ** (2 * age)) < 1.4 + 2 / (n + 1)
        return path, h, sigma * jnp.exp(c_sigma / d_sigma * (length - 1))


def _adapted(now: Distribution, z: Array) -> Distribution:
    """Update the mean, step size and covariance from the normal numbers, best first."""
    good, bad, mu_eff, n = selection = Selection.of(*z.shape)
    c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
    c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, 2 * (mu_eff - 2 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
    bad *= min(1 + c_1 / c_mu, 1 + 2 / (bad**2).sum() / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu))

    y = dot(z, now.factor.T)
    z_mean, y_mean = ((good[:, None] * samples).sum(0) for samples in (z, y))
    p_sigma, h, sigma = selection.step_size(now.sigma, now.sigma_path, z_mean, now.age)
    p_c = (1 - c_c) * now.covariance_path + h * np.sqrt(c_c * (2 - c_c) * mu_eff) * y_mean
    weighted = (good + bad * n / (z * z).sum(1))[:, None] * y
    fading = 1 + c_1 * (~h * c_c * (2 - c_c) - 1) - c_mu * (good + bad).sum()
    covariance = fading * now.covariance + c_1 * jnp.outer(p_c, p_c) + c_mu * dot(weighted.T, y)
    mean, factor = now.mean + now.sigma * y_mean, jnp.linalg.cholesky(covariance)
    return Distribution(mean, sigma, covariance, factor, p_sigma, p_c, z, now.age + 1)


def folded(y: Array) -> Array:
    """Mirror the line into [0, 1], leaving all but its ends as they are."""
    period = 2 * (1 + 2 * _BEND)
    y = jnp.abs((y + _BEND + period / 2) % period - period / 2) - _BEND
    low, high = (y + _BEND) ** 2 / (4 * _BEND), 1 - (1 + _BEND - y) ** 2 / (4 * _BEND)
    return jnp.where(y < _BEND, low, jnp.where(y > 1 - _BEND, high, y))
