"""Internal: rows and slices into tasks, run here, on Dask or under a JAX trace."""
