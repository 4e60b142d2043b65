"""Population algorithms, as pure functions that know no power system."""
