"""Dense columns beside some coarse ones: their density, their knockoffs and their fit."""
