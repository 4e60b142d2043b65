"""XLA aborts the process on a kernel with an argument that it never reads."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopf.runtime.tight_loop import each, one_kernel, row
from tests.references import ROOT


def test_a_kernel_survives_arguments_that_are_empty_simplified_away_or_only_for_unused_results():
    @one_kernel
    def kernel(values, index, other, empty):
        def add(k, sums):
            return sums[0] + row(values, row(index, k)), 2 * sums[1]

        return each(3, add, (jnp.concatenate([values[0], empty]), other))

    arguments = np.ones((1, 4)), np.zeros(3, np.int32), np.ones(5), np.zeros(0)
    np.testing.assert_array_equal(jax.jit(lambda *given: kernel(*given)[0])(*arguments), 4)


@pytest.mark.parametrize(
    ("choices", "devices"),
    [("ieee118:jit,constant outage:cond switches:scan case118:grad", 1), ("case30:sharded", 2)],
    ids=["one device", "sharded"],
)
def test_a_users_program_agrees_with_direct_calls(choices, devices):
    """Each is a compile, so `python -m bench.transformations` has the full set."""
    flags = (
        {"XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}"} if devices > 1 else {}
    )
    command = [sys.executable, "-m", "bench.transformations", *choices.split()]
    ended = subprocess.run(
        command, env=os.environ | flags, cwd=ROOT, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stdout + ended.stderr
