"""Sparse L D L' of a symmetric matrix of 4x4 blocks with the grid's pattern, with static pivots.

Only the lower triangle is stored. Blocks 0..n-1 are the diagonal, and block n is scratch.
"""
