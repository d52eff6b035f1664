"""The bar of a fit moves within each family and fold, and changes nothing."""

from collections import defaultdict

from hidden_models import genotypes
from tqdm import tqdm

import torchmetro as tm
from torchmetro.selection.knockoffs import fitted_sampler

X = genotypes(12).sample(200, seed=0)


def test_the_bar_shows_only_if_asked(capsys):
    quiet = tm.fit(X, family="network")
    assert capsys.readouterr().err == ""
    assert tm.fit(X, family="network", progress=True).fit_report == quiet.fit_report
    assert "fit: 100%" in capsys.readouterr().err


def test_the_bar_moves_forward_within_every_stage(monkeypatch):
    places, update = defaultdict(list), tqdm.update

    def record(bar, step):
        assert step >= 0 and bar.n + step <= 1
        places[bar.postfix].append(bar.n + step)
        update(bar, step)

    monkeypatch.setattr(tqdm, "update", record)
    fitted_sampler(X, progress=True)
    assert {"network", "hmm", "mixture", "fold 1 of 5"} <= set(places)
    assert all(len(set(seen)) > 1 for seen in places.values())
