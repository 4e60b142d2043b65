"""The mathematics of a study's local optimum. It runs no task."""
