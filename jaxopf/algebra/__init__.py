"""Sparse and complex algebra, for the power flow and the refiner. It knows no power system."""
