"""The machinery of sampling: the density that NUTS sees, its coordinates, the chains, and the check on them."""
