"""Figures and tables of a result with periods."""
