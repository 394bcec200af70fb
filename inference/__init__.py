"""Simulation studies of the inference. Each module is a command: python -m inference.size --help"""
