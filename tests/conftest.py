import gc

# Torch and Numba keep a million objects alive, which the collector would go through again and again.
gc.set_threshold(50_000, 20, 100)
