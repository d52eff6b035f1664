"""Hidden Markov models: their density, their knockoffs and their fit.

    model.py       the public class: density, simulation, and a draw of the path given a row
    path.py        the knockoff sampler in torch, with its formulas and the reason that it is exact
    conditional.py the law of a unit given the other columns
    segments.py    how groups and fixed columns divide the path for that sampler
    fused.py       the density and the sampler again, as compiled loops for a CPU
    gpu/           the same two, as Triton kernels for a GPU
    fit.py         the choice of the number of states, and the schedule of EM
    baum_welch.py  the steps of EM

All of them use one notation. A row has p columns. Column j has a hidden *state* z_j, one of K, and the p
states are the row's *path*. The column shows one of M values, and its *code* x_j is the position of that
value among them. With a and b for states,

    initial[a]            = P(z_0 = a)                              (K,)
    transitions[j, a, b]  = P(z_{j+1} = b | z_j = a) = Q_j(a, b)    (p - 1, K, K)
    emissions[j, a, x]    = P(x_j = x | z_j = a)     = E_j(a, x)    (p, K, M)

The *filter* is the forward recursion (Rabiner 1989). It alternates between two laws of z_j: the *prediction*,
given the columns before j, and the *belief*, given column j too.

    prediction_0(a)      = initial[a]
    belief_j(a)          = prediction_j(a) E_j(a, x_j) / mass_j
    prediction_{j+1}(b)  = sum_a belief_j(a) Q_j(a, b)

Here mass_j makes the belief sum to 1. It is P(x_j | x_0, ..., x_{j-1}), so the masses multiply to the
probability of the row.
"""
