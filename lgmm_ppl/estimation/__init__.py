"""Penalized MAP-EM, its Newton finish, standard errors, and the `Fit`."""
