"""Restricted likelihood ratio tests of the number of components."""
