"""The wrappers that set the default device aside must not take the blame for a warning."""

import networkx as nx
import numpy as np
import pytest

import torchmetro as tm

CHAIN = tm.Gaussian(0, np.eye(3) + 1)
X = CHAIN.sample(100, seed=0).numpy()
BLANKS = np.where([True, False, False], np.nan, X)
CALLS = {
    "few whole numbers": lambda: tm.Metro(CHAIN).sample(X.round()),
    "copied whole": lambda: tm.Metro(CHAIN).sample(BLANKS, missing="hold"),
    "too wide": lambda: tm.Metro(tm.Ising(nx.complete_graph(30), 0.01)),
    "almost all blank": lambda: tm.fit(BLANKS, family="gaussian"),
    "one-hot": lambda: tm.fit(np.eye(3)[np.arange(60) % 3], 1),
    "Nothing can be": lambda: tm.select(X, X[:, 0], sampler=tm.Metro(CHAIN), statistic=tm.LassoStatistic()),
    "two outcomes": lambda: tm.LassoStatistic()(X, X[::-1], np.c_[X[:, 0], X[:, 1] > 0]),
}


@pytest.mark.parametrize("message", CALLS)
def test_a_warning_points_at_the_users_line(message):
    with pytest.warns(UserWarning, match=message) as caught:
        CALLS[message]()
    assert [one.filename for one in caught if message in str(one.message)] == [__file__]
