"""The pieces of a job on Dask. `gate` imports nothing heavy, as threads reach it together."""
