"""Batch AC optimal power flow with JAX.

Importing jaxopf turns on JAX's float64 mode for the whole process.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING

from jaxopf.errors import InputError, UnmodelledWarning
from jaxopf.runtime import identity as _identity  # noqa: F401  (it reads the source at import)
from jaxopf.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxopf.answers.comparisons.comparison import Comparison
    from jaxopf.answers.flows import Flows
    from jaxopf.answers.front import Front
    from jaxopf.answers.headroom import Headroom
    from jaxopf.answers.power_flow import PowerFlow
    from jaxopf.answers.result import Result
    from jaxopf.answers.reviews.bound import Bound
    from jaxopf.answers.sweeps.sweep import Sweep
    from jaxopf.engine.problem import Problem
    from jaxopf.jobs.bound import bound
    from jaxopf.jobs.check import check
    from jaxopf.jobs.comparisons.compare import compare
    from jaxopf.jobs.headrooms.run import headroom
    from jaxopf.jobs.load import load
    from jaxopf.jobs.load_result import load_result
    from jaxopf.jobs.pareto import pareto
    from jaxopf.jobs.power_flow import power_flow
    from jaxopf.jobs.power_flows import power_flows
    from jaxopf.jobs.reproduce import reproduce
    from jaxopf.jobs.solve import solve
    from jaxopf.jobs.sweeps.run import sweep
    from jaxopf.jobs.write_report import write_report
    from jaxopf.model.batch import Evaluation
    from jaxopf.model.point import State
    from jaxopf.model.simulation import Simulation
    from jaxopf.report import plot
    from jaxopf.search.algorithm import Algorithm
    from jaxopf.search.method import Bounds

# JAX takes half a second to import, so it waits until a name below is used.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_HOMES = {
    "Algorithm": "search.algorithm",
    "Bound": "answers.reviews.bound",
    "Bounds": "search.method",
    "Comparison": "answers.comparisons.comparison",
    "Evaluation": "model.batch",
    "Flows": "answers.flows",
    "Front": "answers.front",
    "Headroom": "answers.headroom",
    "PowerFlow": "answers.power_flow",
    "Problem": "engine.problem",
    "Result": "answers.result",
    "Simulation": "model.simulation",
    "State": "model.point",
    "Sweep": "answers.sweeps.sweep",
    "bound": "jobs.bound",
    "check": "jobs.check",
    "compare": "jobs.comparisons.compare",
    "headroom": "jobs.headrooms.run",
    "load": "jobs.load",
    "load_result": "jobs.load_result",
    "pareto": "jobs.pareto",
    "power_flow": "jobs.power_flow",
    "power_flows": "jobs.power_flows",
    "reproduce": "jobs.reproduce",
    "solve": "jobs.solve",
    "sweep": "jobs.sweeps.run",
    "write_report": "jobs.write_report",
}

__all__ = [
    "Algorithm", "Bound", "Bounds", "Comparison", "Evaluation", "Flows", "Front", "Headroom",
    "InputError", "PowerFlow", "Problem", "Result", "Simulation", "State", "Sweep",
    "UnmodelledWarning", "bound", "check", "compare", "headroom", "load", "load_result", "pareto",
    "plot", "power_flow", "power_flows", "reproduce", "solve", "sweep", "write_report",
]  # fmt: skip


def __getattr__(name: str) -> object:
    if name == "plot":
        return import_module("jaxopf.report.plot")
    if name in _HOMES:
        return getattr(import_module(f"jaxopf.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxopf' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
