"""Devices, compilation and its cache."""
