"""The outcomes' distributions that NumPyro lacks, or computes too roughly."""
