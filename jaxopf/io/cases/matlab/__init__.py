"""The subset of MATLAB that case files use. It computes with numbers and runs nothing."""
