"""Run refinements on hardware: alone, and by the hundred to choose sites and steps."""
