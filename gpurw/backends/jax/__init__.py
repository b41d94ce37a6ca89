"""Internal: the backend "jax", in JAX's own operations."""
