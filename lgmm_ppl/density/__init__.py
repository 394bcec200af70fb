"""The NumPyro model, its penalty, and the integral over gamma. Knows nothing of pandas or EM."""
