"""What is declared: the NumPyro GLMM, its families, priors and penalty, and how it is traced. No pandas."""
