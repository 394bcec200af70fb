"""Parameters by name: stated starts, fixed values, the path of the fit, profiles and tests."""
