"""A local problem as a program whose interior-point step keeps the grid's sparsity."""
