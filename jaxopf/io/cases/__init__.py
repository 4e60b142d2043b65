"""Readers of case and study files: MATPOWER, PYPOWER, pandapower, Saadat and a user's tables."""
