"""Mixtures: their density, their knockoffs and their fit."""
