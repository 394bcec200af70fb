"""The fitted model as plain NumPyro, with proper priors."""
