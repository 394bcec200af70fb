"""NUTS on the marginal density, and its results as ArviZ data."""
