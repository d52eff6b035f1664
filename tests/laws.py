"""Exact laws of small models, and how far a sample is from them."""

import itertools

import torch

from torchmetro.models.support import states

# Over a few thousand comparisons, a false alarm has a chance of about 1e-4.
LIMIT = 5.5


def enumerate_law(model):
    rows = torch.tensor(list(itertools.product(*map(states, model.support))), dtype=torch.float64)
    return rows, model.log_prob(rows).softmax(0)


def moments(x):
    first, second = torch.triu_indices(x.shape[1], x.shape[1])
    return torch.cat([x, x[:, first] * x[:, second]], 1)


def law_z(model, sample):
    """The largest z-score of a first or second moment, or of the mean log-probability."""
    rows, chance = enumerate_law(model)
    rows, chance = rows[chance > 0], chance[chance > 0]
    exact, seen = (torch.cat([moments(x), model.log_prob(x)[:, None]], 1) for x in (rows, sample.double()))
    mean = chance @ exact
    sd = (chance @ (exact - mean) ** 2).sqrt()
    return float(((seen.mean(0) - mean).abs() / (sd / len(sample) ** 0.5 + 1e-9)).max())


def mean_z(values, expected):
    return float(((values.mean(0) - expected).abs() / values.std(0) * len(values) ** 0.5).max())


def two_sample_z(a, b):
    return float(((a.mean(0) - b.mean(0)).abs() / (a.var(0) / len(a) + b.var(0) / len(b)).sqrt()).max())


def residuals(z, rho):
    return torch.cat([z[..., :1], (z[..., 1:] - rho * z[..., :-1]) / (1 - rho**2) ** 0.5], -1)


def gaussian_chain(rho, mean=0.0, sd=1.0):
    return lambda x: -residuals((x - mean) / sd, rho).square().sum(-1) / 2


def student_chain(rho, mean=0.0, sd=1.0):
    return lambda x: -3 * torch.log1p(residuals((x - mean) / sd, rho).square() / 3).sum(-1)
