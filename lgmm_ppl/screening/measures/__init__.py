"""What is reported of every centre, flagged or not, and of the risk model."""
