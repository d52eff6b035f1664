"""A density given as one function."""
