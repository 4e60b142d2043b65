"""Batch AC optimal power flow with JAX.

Importing jaxopf turns on JAX's float64 mode for the whole process.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxopf.errors import InputError, UnmodelledWarning
from jaxopf.runtime import identity as _identity  # noqa: F401  (it reads the source at import)
from jaxopf.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxopf.problem.batch import Evaluation
    from jaxopf.problem.point import State
    from jaxopf.problem.problem import Problem
    from jaxopf.report import plot
    from jaxopf.report.html import write_report
    from jaxopf.report.paper import reproduce
    from jaxopf.search.algorithm import Algorithm, Bounds
    from jaxopf.study.check import check
    from jaxopf.study.front import Front
    from jaxopf.study.loading import load
    from jaxopf.study.pareto import pareto
    from jaxopf.study.powerflow import PowerFlow, power_flow
    from jaxopf.study.result import Result
    from jaxopf.study.solve import solve
    from jaxopf.study.stored import load_result
    from jaxopf.study.sweeps.result import Sweep
    from jaxopf.study.sweeps.run import sweep

# JAX takes half a second to import, so it waits until a name below is used.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_HOMES = {
    "Algorithm": "search.algorithm",
    "Bounds": "search.algorithm",
    "Evaluation": "problem.batch",
    "Front": "study.front",
    "PowerFlow": "study.powerflow",
    "Problem": "problem.problem",
    "Result": "study.result",
    "State": "problem.point",
    "Sweep": "study.sweeps.result",
    "check": "study.check",
    "load": "study.loading",
    "load_result": "study.stored",
    "pareto": "study.pareto",
    "power_flow": "study.powerflow",
    "reproduce": "report.paper",
    "solve": "study.solve",
    "sweep": "study.sweeps.run",
    "write_report": "report.html",
}

__all__ = [
    "Algorithm", "Bounds", "Evaluation", "Front", "InputError", "PowerFlow", "Problem", "Result",
    "State", "Sweep", "UnmodelledWarning", "check", "load", "load_result", "pareto", "plot",
    "power_flow", "reproduce", "solve", "sweep", "write_report",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("jaxopf.report.plot")
    if name in _HOMES:
        return getattr(import_module(f"jaxopf.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxopf' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
