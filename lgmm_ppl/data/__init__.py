"""Files and formulas in, one validated and immutable design out. Knows nothing of JAX."""
