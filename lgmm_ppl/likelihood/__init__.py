"""How gamma is integrated out: the centres' curves, quadrature, the marginal likelihood and its derivatives."""
