"""The modules and packages that the code of a user rests on, where JAX cannot trace it."""
