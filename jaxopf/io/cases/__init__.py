"""Grids and studies, from every kind of file that holds one."""
