"""CMA-ES with a diagonal covariance (Ros and Hansen, 2008), which it learns n times as fast.

The update and its rates are the diagonal's of Akimoto and Hansen (2020). With z the standard normal
numbers behind the candidates, best first, and p the path of their mean:

    log D += rate (c1 (p² - E p²) + cμ Σ w (z² - 1)) / 2
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from annotated_types import Gt, Le
from jax import Array

from jaxopf.search.method import Context, Method, Population, Positive
from jaxopf.search.methods.cmaes import Selection, folded, next_distribution


class Diagonal(NamedTuple):
    mean: Array
    sigma: Array
    scale: Array
    sigma_path: Array
    scale_path: Array
    normal: Array
    age: Array


@dataclass(frozen=True)
class SeparableAdaptation(Method[Diagonal]):
    name, smallest_population = "sepcmaes", 4

    #: The first step size, as a share of each range.
    sigma: Positive = 0.2
    #: A factor on the source's learning rates.
    rate: Annotated[float, Gt(0), Le(4)] = 2.0

    def preferred_population(self, controls: int, evaluations: int) -> int:
        return min(24, evaluations)

    def init(self, key: Array, first: Population, context: Context) -> Diagonal:
        zero, sigma = jnp.zeros_like(first.x[0]), jnp.float64(self.sigma)
        return Diagonal(zero, sigma, zero + 1, zero, zero, jnp.zeros_like(first.x), jnp.float64(0))

    def step(
        self, key: Array, state: Diagonal, trials: Population, context: Context
    ) -> tuple[Diagonal, Array]:
        adapted = self._adapted(state, state.normal[jnp.argsort(trials.fitness)])
        is_sound = jnp.isfinite(adapted.sigma * adapted.scale.sum())
        new = next_distribution(key, state, adapted, is_sound, trials, context)
        scaled = folded(new.mean[None] + new.normal * (new.sigma * new.scale)[None])
        return new, context.lower + scaled * context.span

    def _adapted(self, now: Diagonal, z: Array) -> Diagonal:
        """Update the mean, step size and scales from the normal numbers, best first."""
        size, n = z.shape
        good, bad, mu_eff, *_ = selection = Selection.of(size, n)
        c_1 = min(0.5, self.rate / (4 * (n + 1) ** 0.75 + mu_eff / 2))
        c_mu = min(1 - c_1, c_1 * (mu_eff + 1 / mu_eff - 2 + size / (2 * size + 10)))
        c_c = min(1, np.sqrt(mu_eff * c_1) / 2)
        bad = bad * min(1 + c_1 / c_mu, 1 + 2 / (bad**2).sum() / (mu_eff + 2))

        z_mean = (good[:, None] * z).sum(0)
        p_sigma, h, sigma = selection.step_size(now.sigma, now.sigma_path, z_mean, now.age)
        path = (1 - c_c) * now.scale_path + h * np.sqrt(c_c * (2 - c_c) * mu_eff) * z_mean
        squares = ((good + bad * n / (z * z).sum(1))[:, None] * z * z).sum(0) - (good + bad).sum()
        growth = c_1 * (path * path - 1 + (1 - c_c) ** (2 * now.age)) + c_mu * squares
        mean, scale = now.mean + now.sigma * now.scale * z_mean, now.scale * jnp.exp(growth / 2)
        return Diagonal(mean, sigma, scale, p_sigma, path, z, now.age + 1)
