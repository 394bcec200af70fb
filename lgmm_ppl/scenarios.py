"""The named settings of `simulate`. Free of JAX, so that the command's help can list them."""

from typing import NamedTuple


class Scenario(NamedTuple):
    weights: tuple[float, ...]
    means: tuple[float, ...]
    sds: tuple[float, ...]
    sizes: str = "stated"
    centers: int = 282


_REGISTRY_MIXTURE = ((0.02, 0.98), (-2.528, -0.969), (0.234, 0.244))

SCENARIOS = {
    "model0": Scenario((1.0,), (-1.26,), (0.5,)),
    "model1": Scenario((0.5, 0.5), (-3.26, 0.74), (1.2, 0.8)),
    "model2": Scenario((0.3, 0.4, 0.3), (-5.26, -0.26, 2.74), (1.2, 0.8, 0.9)),
    "model3": Scenario((0.6, 0.4), (-2.26, -0.46), (1.2, 0.8)),
    "model4": Scenario((0.3, 0.4, 0.3), (-3.26, -0.26, 2.34), (1.2, 0.8, 0.9)),
    "rare": Scenario(*_REGISTRY_MIXTURE, "large"),
    "near": Scenario((0.9, 0.1), (-1.0, -0.2), (0.25, 0.25), "large"),
    "registry": Scenario(*_REGISTRY_MIXTURE, "registry", 296),
}

# The paper's estimates from the kidney transplant registry
REGISTRY_COEFFICIENTS = {
    "cold_time": 0.019503,
    "age": 0.007112,
    "male": 0.030928,
    "bmi_22_25": 0.077860,
    "bmi_25_30": 0.120536,
    "bmi_over_30": 0.225015,
    "era_1990_94": -0.270078,
    "era_1995_99": -0.526297,
    "era_2000_03": -0.632073,
    "era_2004_08": -0.800276,
}
