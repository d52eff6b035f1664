"""Hidden Markov models: their density, their knockoffs and their fit."""
