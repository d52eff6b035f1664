"""Ways to draw rows from a model: exact where that is affordable, by Markov chains otherwise."""
