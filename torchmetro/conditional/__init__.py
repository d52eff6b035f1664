"""The mathematics of conditional randomisation tests (Candès, Fan, Janson and Lv, arXiv:1610.02351).

The null hypothesis of a unit is that y is independent of it, given the other columns. The test takes three
steps:

1. Each row gets a few *candidates* for the unit, with probabilities (`sampler/conditional/`). The observed
   value is one of them. Under the null, which one is a draw from those probabilities, even given y.
2. Each candidate gets a *score*. It may depend in any way on y, on the other columns and on the candidates,
   but not on which of them are the observed ones.
3. The p-value is the chance that independent picks, one from each row, score as much in all as the observed
   ones did (`tails.py`). That is worked out and not simulated, so small p-values cost no more draws.

So a poor score costs power and never validity, provided that the probabilities are right. `correction.py`
checks them against the rows between steps 1 and 2.

There are two scorers (`contract.py`):

    predictor.py     by a user's trained predictor. `calling.py` calls it, `heads.py` reads its output, and
                     `seen_rows.py` looks for signs that it was trained on these rows.
    regression.py    by the residuals of a fit of y, which `search.py` makes without the tested unit.
"""
