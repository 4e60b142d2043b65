"""Run tasks on hardware: search, judge, refine."""
