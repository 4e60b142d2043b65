"""Cheaper compiles, for a test of what a program computes.

Without LLVM's optimizer a program compiles in about half the time. Each kind of program must keep
a test that runs it optimized, as a user does.
"""

from functools import partial

import jax
import pytest

#: For jaxopf's programs. They are then other programs, so it suits a shape that no other test has.
unoptimized = pytest.mark.unoptimized
#: For a test's own.
unoptimized_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
