"""Densities as people write them, each with the graph that a trace should find."""

import math
import warnings

import networkx as nx
import torch
import torch.nn.functional as F
from torch import distributions as D
from torch import nn

import torchmetro as tm

P = 12
RNG = torch.Generator().manual_seed(0)
PATH, CYCLE, ALONE = nx.path_graph(P), nx.cycle_graph(P), nx.empty_graph(P)
WINDOWS, STAR = nx.power(PATH, 2), nx.star_graph(P - 1)
GRID = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4))
TORUS = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4, periodic=True))
KINGS = nx.convert_node_labels_to_integers(
    nx.strong_product(nx.path_graph(3), nx.path_graph(4)), ordering="sorted"
)
TREE = nx.random_labeled_tree(P, seed=0)
EDGES = torch.tensor(list(TREE.edges))
SPINS, BITS, THREE = tm.Finite([-1, 1]), tm.Integers(0, 1), tm.Integers(0, 2)


def normal(*shape):
    return torch.randn(shape, generator=RNG, dtype=torch.float64)


def seeded(build):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return build().eval()


W, H, TABLE, TABLES = normal(P - 1), normal(P), normal(3, 3), normal(P - 1, 3, 3)
J = torch.zeros(P, P, dtype=torch.float64).index_put((*EDGES.T,), 0.3 * W)
J = J + J.T
with warnings.catch_warnings(action="ignore"):  # that CSR is in beta
    COO, CSR = J.to_sparse(), J.to_sparse_csr()
AR = 0.6 ** (torch.arange(P) - torch.arange(P)[:, None]).abs().double()
LAPLACIAN = torch.from_numpy(nx.laplacian_matrix(GRID).toarray()) + torch.eye(P, dtype=torch.float64)
CROSS = torch.tensor([[[[0, 1, 0], [1, 0, 1], [0, 1, 0.0]]]])
MLP = seeded(lambda: nn.Sequential(nn.Linear(3, 8), nn.SiLU(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 1)))
NORMED = seeded(
    lambda: nn.Sequential(
        nn.Linear(2, 6), nn.BatchNorm1d(6), nn.GELU(), nn.LayerNorm(6), nn.GroupNorm(2, 6), nn.Linear(6, 1)
    )
)
CONV = seeded(
    lambda: nn.Sequential(nn.Conv1d(1, 4, 2), nn.Softplus(), nn.Conv1d(4, 2, 2, groups=2), nn.Tanh())
)
HEADS = seeded(lambda: nn.Sequential(nn.Linear(1, 8), nn.ReLU(), nn.Dropout(), nn.Linear(8, 3)))
EMBEDDED = seeded(
    lambda: nn.Sequential(nn.Embedding(3, 4), nn.Flatten(-2), nn.Linear(8, 5), nn.Tanh(), nn.Linear(5, 1))
)


def well(x):
    return -(x**4).sum(-1)


def student(z):
    return -3 * torch.log1p(z * z / 3)


def by_columns(x):
    columns = x.unbind(-1)
    return (
        student(columns[0])
        + sum(student(columns[j + 1] - 0.05 * j * columns[j] + 0.1) for j in range(1, P - 1))
        + student(columns[1] - columns[0])
    )


def by_edges(x):
    total = torch.zeros(len(x), dtype=x.dtype)
    for (i, j), weight in zip(TREE.edges, W.tolist(), strict=True):
        total += weight * x[:, i] * x[:, j]
    return total


def written_in_place(x):
    z = torch.empty_like(x)
    z[:, 0] = x[:, 0]
    z[:, 1:] = x[:, 1:]
    z[:, 1:].sub_(x[:, :-1], alpha=0.6)
    return z.square_().neg_().sum(1)


def grid(x):
    g = x.view(-1, 3, 4)
    return 0.3 * ((g[:, 1:] * g[:, :-1]).sum((1, 2)) + (g[..., 1:] * g[..., :-1]).flatten(1).sum(1))


def torus(x):
    g = x.reshape(-1, 3, 4)
    return (g * (g.roll(1, 1) + g.roll(1, 2))).mean((-1, -2))


def convolved(x):
    g = x.view(-1, 1, 3, 4)
    return 0.2 * (g * F.conv2d(g, CROSS, padding=1)).sum((1, 2, 3))


def neighbour_sums(x):
    return (x * torch.zeros_like(x).index_add_(1, EDGES[:, 0], W * x[:, EDGES[:, 1]])).sum(-1)


def autoregressive(x):
    mean, log_sd, _ = HEADS(x[:, :-1, None]).unbind(-1)
    return D.Normal(mean, log_sd.exp()).log_prob(x[:, 1:]).sum(-1) - x[:, 0] ** 2


def hierarchy(x):
    return -(x[:, 0] ** 2) - (x[:, 1:] ** 2).sum(-1) / (2 * x[:, 0].exp()) - (P - 1) * x[:, 0] / 2


def assigned_zero(x):
    result = 0.3 * x.sum(-1)
    result[((x[:, 1:] == 1) & (x[:, :-1] == 1)).any(-1)] = -math.inf
    return result


def padded_codes(x, term):
    codes = F.pad(x, (1, 0), value=1).long()
    return term(codes[:, :-1], codes[:, 1:]).sum(-1)


def scattered(x):
    hot = torch.zeros(*x.shape, 3).scatter_(2, x.long()[..., None], 1.0)
    return (hot[:, 1:] * hot[:, :-1]).sum((1, 2))


def pairs(x):
    return x.unfold(1, 2, 1)


# name: (function, support, graph, the most factors that it should take)
DENSITIES = {
    "slices": (
        lambda x: student(x[..., 0]) + student((x[..., 1:] - 0.6 * x[..., :-1]) / 0.8).sum(-1),
        None,
        PATH,
        2,
    ),
    "cat": (lambda x: student(torch.cat([x[:, :1], x.diff()], 1)).sum(1), None, PATH, 2),
    "padding": (lambda x: student(x - 0.6 * F.pad(x, (1, -1), value=0.5)).sum(1), None, PATH, 2),
    "reflection": (
        lambda x: well(x) - F.pad(x[:, None], (1, 1), "reflect").diff().abs().sum((1, 2)),
        None,
        PATH,
        2,
    ),
    "replication": (
        lambda x: well(x) - F.pad(x[:, None], (1, 0), "replicate").diff().cosh().sum((1, 2)),
        None,
        PATH,
        3,
    ),
    "roll": (lambda x: well(x) + (x * x.roll(1, -1)).sum(-1), None, CYCLE, 2),
    "flip": (
        lambda x: well(x) + (x - x.flip(-1)).cos().sum(-1),
        None,
        nx.Graph((j, P - 1 - j) for j in range(P)),
        2,
    ),
    "stack": (
        lambda x: well(x) + torch.stack([x[:, 1:], -x[:, :-1]], -1).logsumexp(-1).sum(-1),
        None,
        PATH,
        2,
    ),
    "where": (
        lambda x: -torch.where(x.diff() > 0, x.diff() ** 2, -x.diff()).sum(-1) + well(x),
        None,
        PATH,
        2,
    ),
    "norm": (lambda x: -(x.diff().norm(dim=-1) ** 2) - x.norm(1, -1), None, PATH, 2),
    "loop over columns": (by_columns, None, PATH, 3),
    "loop over edges": (by_edges, SPINS, TREE, 1),
    "in place": (written_in_place, None, PATH, 2),
    "edge list": (lambda x: (W * x[:, EDGES[:, 0]] * x[:, EDGES[:, 1]]).sum(-1) + x @ H, SPINS, TREE, 2),
    "index_add": (neighbour_sums, SPINS, TREE, 2),
    "grid": (grid, SPINS, GRID, 1),
    "torus": (torus, SPINS, TORUS, 1),
    "convolution": (convolved, SPINS, GRID, 1),
    "blocks": (lambda x: F.unfold(x.view(-1, 1, 3, 4), 2).prod(1).sum(-1), SPINS, KINGS, 1),
    "matrix": (lambda x: ((x @ J) * x).sum(-1) / 2, SPINS, TREE, 1),
    "einsum": (lambda x: torch.einsum("bi,ij,bj->b", x, J, x), SPINS, TREE, 1),
    "linear": (lambda x: torch.linalg.vecdot(F.linear(x, J, H), x), SPINS, TREE, 3),
    "batched": (lambda x: (x[:, None] @ (J @ x[..., None])).squeeze(), SPINS, TREE, 1),
    "outer": (lambda x: (J * x[:, :, None] * x[:, None]).sum((1, 2)), SPINS, TREE, 1),
    "coo": (lambda x: (torch.sparse.mm(COO, x.T) * x.T).sum(0), SPINS, TREE, 1),
    "csr": (lambda x: ((x @ CSR) * x).sum(1), SPINS, TREE, 1),
    "inverse": (lambda x: -(((x - 3) @ torch.linalg.inv(AR)) * (x - 3)).sum(-1) / 2, None, PATH, 2),
    "cancelling": (
        lambda x: -(x.sum(-1) ** 2) + (x[:, :, None] * x[:, None]).triu(1).sum((1, 2)) * 2,
        None,
        ALONE,
        1,
    ),
    "table": (lambda x: TABLE[x[..., :-1].long(), x[..., 1:].long()].sum(-1), THREE, PATH, 1),
    "table by site": (
        lambda x: TABLES[torch.arange(P - 1), x[:, :-1].long(), x[:, 1:].long()].sum(-1),
        THREE,
        PATH,
        1,
    ),
    "tables in a loop": (
        lambda x: sum(T[x[:, j].long(), x[:, j + 1].long()] for j, T in enumerate(TABLES)),
        THREE,
        PATH,
        1,
    ),
    "negative index": (lambda x: TABLE[x.long(), x.long().roll(1, 1)].sum(-1), SPINS, CYCLE, 1),
    "one hot": (
        lambda x: torch.einsum(
            "bia,ac,bic->b", *(lambda e: (e[:, 1:], TABLE, e[:, :-1]))(F.one_hot(x.long(), 3).double())
        ),
        THREE,
        PATH,
        1,
    ),
    "agreement": (lambda x: 0.4 * (x[:, 1:] == x[:, :-1]).sum(-1), THREE, PATH, 1),
    "StudentT": (
        lambda x: D.StudentT(5, 0.6 * x[:, :-1], 0.8).log_prob(x[:, 1:]).sum(-1) - x[:, 0] ** 2,
        None,
        PATH,
        2,
    ),
    "Gamma": (
        lambda x: D.Gamma(2 + x[:, :-1].sqrt(), 1).log_prob(x[:, 1:]).sum(-1) - x[:, 0],
        tm.Real(0),
        PATH,
        5,
    ),
    "Poisson": (
        lambda x: D.Poisson(1 + x[:, :-1] / 2).log_prob(x[:, 1:]).sum(-1) - x[:, 0],
        tm.Integers(0),
        PATH,
        4,
    ),
    "Bernoulli": (lambda x: D.Bernoulli(logits=x[:, :-1] - 0.5).log_prob(x[:, 1:]).sum(-1), BITS, PATH, 1),
    "Categorical": (
        lambda x: D.Categorical(logits=TABLE[x[:, :-1].long()]).log_prob(x[:, 1:]).sum(-1),
        THREE,
        PATH,
        1,
    ),
    "MultivariateNormal": (D.MultivariateNormal(H, AR).log_prob, None, PATH, 2),
    "mixtures": (
        lambda x: (
            D.MixtureSameFamily(D.Categorical(logits=H[:2]), D.Normal(x[:, :-1, None] * H[2:4], 1))
            .log_prob(x[:, 1:])
            .sum(-1)
            + well(x)
        ),
        None,
        PATH,
        2,
    ),
    "hierarchy": (hierarchy, None, STAR, 3),
    "network on windows": (lambda x: well(x) + MLP(x.unfold(1, 3, 1)).sum((1, 2)), None, WINDOWS, 2),
    "network in a loop": (
        lambda x: well(x) + sum(MLP(x[:, j : j + 3])[:, 0] for j in range(P - 2)),
        None,
        WINDOWS,
        2,
    ),
    "network on edges": (
        lambda x: well(x) + NORMED(x[:, EDGES].flatten(0, 1)).view(len(x), -1).sum(1),
        None,
        TREE,
        2,
    ),
    "convolutional network": (lambda x: well(x) + CONV(x[:, None]).sum((1, 2)), None, WINDOWS, 3),
    "autoregressive network": (autoregressive, None, PATH, 3),
    "embeddings": (lambda x: EMBEDDED(pairs(x.long())).sum((1, 2)), THREE, PATH, 1),
    "fixed boundary": (
        lambda x: pairs(F.pad(x, (1, 1), value=1).long()).prod(-1).sum(-1) * 0.3,
        SPINS,
        PATH,
        3,
    ),
    "cast of padding": (lambda x: padded_codes(x, lambda a, b: 0.3 * a * b), SPINS, PATH, 2),
    "table of padding": (lambda x: padded_codes(x, lambda a, b: TABLE[a, b]), THREE, PATH, 2),
    "floor": (lambda x: well(x) + x.diff().div(1, rounding_mode="floor").sum(-1), None, PATH, 2),
    "shifts": (lambda x: 0.1 * (x[:, 1:].long() << x[:, :-1].long()).sum(-1), THREE, PATH, 1),
    "log of a product": (
        lambda x: (-0.5 * (x[:, 1:] * x[:, :-1] + 2)).prod(-1).mul(-2).log(),
        SPINS,
        PATH,
        1,
    ),
    "precision": (D.MultivariateNormal(H, precision_matrix=LAPLACIAN).log_prob, None, GRID, 3),
    "single precision": (D.MultivariateNormal(H.float(), AR.float()).log_prob, None, PATH, 3),
    "solve": (lambda x: -(x * torch.linalg.solve(AR, x.T).T).sum(-1), None, PATH, 2),
    "cholesky_solve": (
        lambda x: -(x.T * x.T.cholesky_solve(torch.linalg.cholesky(AR))).sum(0),
        None,
        PATH,
        2,
    ),
    "diagonal": (lambda x: torch.diag(x @ J @ x.T), SPINS, TREE, 1),
    "bilinear": (lambda x: F.bilinear(x, x, J[None])[:, 0], SPINS, TREE, 1),
    "scatter": (scattered, THREE, PATH, 1),
    "cross entropy": (
        lambda x: -F.cross_entropy(TABLE[x[:, :-1].long()].mT, x[:, 1:].long(), reduction="none").sum(-1),
        THREE,
        PATH,
        1,
    ),
    "pools": (
        lambda x: well(x) + (F.avg_pool1d(x[:, None], 2, 1) * F.max_pool1d(x[:, None], 2, 1)).sum((1, 2)),
        None,
        PATH,
        2,
    ),
    "counts": (lambda x: 0.3 * x.diff().count_nonzero(-1) + x.log().mul(0).add(x).nansum(-1), THREE, PATH, 2),
    "isin": (lambda x: (torch.isin(x[:, 1:], torch.tensor([0.0, 2])) * x[:, :-1]).sum(-1), THREE, PATH, 1),
    "steps": (lambda x: well(x) + H[torch.searchsorted(W.sort().values, x.diff())].sum(-1), None, PATH, 2),
    "distances": (lambda x: well(x) - F.pairwise_distance(pairs(x), H[:2]).sum(-1), None, PATH, 2),
    "zero by maximum": (lambda x: x.sum(-1).where(pairs(x).sum(-1).amax(-1) <= 1, -math.inf), BITS, PATH, 2),
    "zero by minimum": (
        lambda x: well(x).masked_fill(x.diff().min(-1).values < -3, -math.inf),
        None,
        PATH,
        2,
    ),
    "zero below one": (lambda x: x.sum(-1).where(pairs(x).prod(-1).sum(-1) < 1, -math.inf), BITS, PATH, 2),
    "zero by log": (lambda x: (1 - x[:, 1:] * x[:, :-1]).log().sum(-1), BITS, PATH, 1),
    "zero by all": (lambda x: x.sum(-1).where((x.diff() != 0).all(-1), -math.inf), THREE, PATH, 2),
    "zero by count": (
        lambda x: x.sum(-1).masked_fill(pairs(x).prod(-1).sum(-1) > 0, -math.inf),
        BITS,
        PATH,
        2,
    ),
    "zero by indicator": (lambda x: ((x[:, 1:] * x[:, :-1]).sum(-1) == 0).double().log(), BITS, PATH, 1),
    "zero by assignment": (assigned_zero, BITS, PATH, 2),
    "ordered": (
        lambda x: torch.where((x.diff() > 0).all(-1), x.diff().log().sum(-1) + well(x), -math.inf),
        None,
        PATH,
        3,
    ),
}
