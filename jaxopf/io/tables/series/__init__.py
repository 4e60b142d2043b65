"""Tables with a row for each scenario of a sweep, or for each period of a study."""
