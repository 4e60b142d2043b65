"""A study's `[grid]`: a grid from a table of buses and one of branches, in the user's own layout.

`sources` finds a table's cells in a file, `table` names its columns, and `network` and
`matpower_rows` turn the tables into MATPOWER's. `draft` writes the study for a table that is given
in place of a case.
"""
