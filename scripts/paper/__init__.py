"""The experiments of "Metropolized Knockoff Sampling", run by scripts/paper_experiments.py."""
