"""Case, study, scenario and result files."""
