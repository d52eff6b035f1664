"""The dense normal law: its density, its closed-form knockoffs and its fit."""
