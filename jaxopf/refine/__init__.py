"""Local refinement, as pure functions that know no power system."""
