"""Tell whether a user's functions are still those that were compiled, or that made a stored run."""
