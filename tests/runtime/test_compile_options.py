"""XLA's options for speed must not change what a function computes."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from scipy import special as exact

from jaxopf.runtime.compiler import Stacking, compiled, narrow
from jaxopf.runtime.hardware import select
from tests.references import ROOT

X = np.random.default_rng(0).uniform(0.01, 0.99, 256)
#: Every function beyond arithmetic that our own programs use.
USED = ("sqrt", "exp", "log", "sin", "cos", "tan", "ndtr", "ndtri", "gammaln")
USED_ON_TWO = ("arctan2", "hypot", "power", "gammainc")


def every_function(x, modules=(jnp, special)):
    def find(name):
        return next(getattr(module, name) for module in modules if hasattr(module, name))

    pairs = [find(name)(x, other) for name in USED_ON_TWO for other in (1 - x, x.dtype.type(0.1))]
    return [*(find(name)(x) for name in USED), *pairs, 1 / find("sqrt")(x)]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-4)])
def test_our_functions_are_right_in_the_widest_vectors(dtype, tolerance):
    found = select("cpu").first_lane().call(every_function, X.astype(dtype))
    np.testing.assert_allclose(found, every_function(X, (np, exact)), tolerance, tolerance)


def test_they_are_right_without_the_optimizer():
    lane = replace(select("cpu"), unoptimized_code=True).first_lane()
    found = lane.call(narrow(lambda x: every_function(x)), X)
    np.testing.assert_allclose(found, every_function(X, (np, exact)), 1e-12, 1e-12)


def sliced_both_ways(x, index):
    """XLA makes a slice of its own from a gather of one row."""
    return jax.lax.dynamic_index_in_dim(x, index[0]) + x[index + 1]


def test_no_two_kinds_of_instruction_are_spelt_alike_in_machine_code():
    arguments = X, np.array([3])
    program = compiled(sliced_both_ways, jax.devices("cpu")[0], arguments, {}, Stacking.NONE)
    assert set(re.findall(r"%(dynamic.slice)\.\d+ =", program.as_text())) == {"dynamic-slice"}


def applied(x, *, own):
    return own(x)


def test_a_users_arctan_is_right_and_we_use_none():
    found = select("cpu").first_lane().call(applied, X, own=lambda x: jnp.arctan(x))
    np.testing.assert_allclose(jax.device_get(found), np.arctan(X), 1e-14)
    assert not [
        path for path in (ROOT / "jaxopf").rglob("*.py") if "jnp.arctan(" in path.read_text()
    ]
