"""Whole jobs: solve, check, sweep, Pareto fronts and the paper's studies."""
