"""Plots. Each takes an answer and optional Matplotlib axes, and returns the axes."""

from jaxopf.report.comparison_plots import mean_ranks
from jaxopf.report.grid_plots import (
    branch_loading,
    dispatch,
    hosting_capacity,
    network,
    pv_curve,
    reactive_power,
    voltage_profile,
)
from jaxopf.report.periods.plots import prices, schedule, stored_energy, voltage_band
from jaxopf.report.risk_plots import distribution, riskiest_limits, voltage_spread
from jaxopf.report.search_plots import algorithms, convergence, pareto_front
from jaxopf.report.sweep_plots import sweep_curve

__all__ = [
    "algorithms",
    "branch_loading",
    "convergence",
    "dispatch",
    "distribution",
    "hosting_capacity",
    "mean_ranks",
    "network",
    "pareto_front",
    "prices",
    "pv_curve",
    "reactive_power",
    "riskiest_limits",
    "schedule",
    "stored_energy",
    "sweep_curve",
    "voltage_band",
    "voltage_profile",
    "voltage_spread",
]
