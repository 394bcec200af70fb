"""Timings of this project and its peers: python -m benchmarks.run"""
