"""What is declared: the NumPyro GLMM, its families, priors and penalty, and how it is traced. No pandas."""

import sys

import numpyro.handlers


def _mend_numpyro() -> None:
    """ArviZ 1 leaves NumPyro waiting to be loaded. If one of its subpackages is imported next, that one is loaded
    twice, and its second copy lacks its own modules."""
    for name in [name for name in sys.modules if name.startswith(f"{numpyro.__name__}.")]:
        parent, _, child = name.rpartition(".")
        vars(sys.modules[parent]).setdefault(child, sys.modules[name])


_mend_numpyro()
