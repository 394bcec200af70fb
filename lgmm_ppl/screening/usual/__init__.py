"""The parts of the outlier test."""
