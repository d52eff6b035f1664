"""Ising and Potts models, and their cluster sampler."""
