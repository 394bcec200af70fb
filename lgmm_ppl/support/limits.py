"""Sizes past which work is refused before anything is allocated."""

MAX_TERMS = 500
MAX_DESIGN_CELLS = 500_000_000  # rows x terms: 4 GB in float64
MAX_GRID_CELLS = 200_000_000  # centres x quadrature nodes
MAX_DRAW_CELLS = 50_000_000  # centres x posterior draws
MAX_JOINT_WORK = 2e11  # of sampling every site: about an hour of one core
MAX_COMPONENTS = 10
MAX_STARTS = 10_000
MAX_REPLICATES = 100_000
CENTERS_PER_COMPONENT = 3  # a component has a weight, a mean and an sd
