"""The kind of problem that the interior-point method solves.

    minimise  f(u, x) + sum of weight * max(0, c(u, x))
    subject to  g(u, x) = 0  and  0 <= u <= 1

The controls u are few. The state x has the size of g, and dg/dx is invertible. A row of c with
infinite weight is a hard limit, and one with weight 0 is absent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

#: Solves with dg/dx, or with its transpose, for right-hand sides stacked on a last axis.
StateSolver = Callable[[Array, bool], Array]


class Program(NamedTuple):
    #: (u, x, parameters) -> f, g, c
    evaluate: Callable[[Array, Array, Any], tuple[Array, Array, Array]]
    weight: Array
    #: Constants of the problem. The optimum's sensitivity to them is reported.
    parameters: Any
    factorise: Callable[[Array, Array], StateSolver]
