"""A reversible move of all the smooth real members of a group at once."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...models.conditional_law import UnitLaw, log_densities, ordered_sum
from ...models.support import Support, inside
from ...runtime.noise import Noise


class JointMove:
    """Moves real members at once, which single steps do slowly if they are strongly correlated.

    Differences at the (n, m) anchor give a gradient and a curvature, and so a normal law. In that law's
    standard coordinates the offer is `rho z + sqrt(1 - rho^2) noise`, which is reversible for the normal
    law. So it is accepted by the ratio of the true density to the normal one.
    """

    def __init__(
        self, law: UnitLaw, supports: Sequence[Support], members: list[int], anchor: Tensor, spreads: Tensor
    ) -> None:
        self._law = law
        self._supports = supports
        self._members = members
        self._origin = anchor[:, members]
        self._units = (spreads[:, members] / 2).clamp_min(1e-300)
        identity = torch.eye(len(members), dtype=anchor.dtype, device=anchor.device)

        def at(steps: Tensor) -> Tensor:
            values = self._origin + steps[:, None] * self._units
            return self._offer(anchor.expand(len(steps), -1, -1), values)[1]

        middle, above, below = at(0 * identity[:1]), at(identity), at(-identity)
        curvature = anchor.new_zeros(len(anchor), *identity.shape)
        for i in range(1, len(members)):
            crossed = (above[:i] + above[i] - middle - at(identity[:i] + identity[i])).T
            curvature[:, i, :i] = curvature[:, :i, i] = crossed
        curvature += (2 * middle - above - below).T.diag_embed()
        gradient = ((above - below) / 2).T[..., None]

        # Coarse numbers do not vary with the block. Where they describe no peak, the anchor's spreads serve.
        curvature, gradient = ((one * 2**20).round() / 2**20 for one in (curvature, gradient))
        root, failed = torch.linalg.cholesky_ex(curvature.nan_to_num(0.0, 0.0, 0.0))
        has_peak = (failed == 0) & curvature.isfinite().all(2).all(1)
        self._root = root.where(has_peak[:, None, None], identity / 2)
        self._inverse_root = torch.linalg.solve_triangular(self._root, identity, upper=False)
        self._centre = _times(gradient[..., 0].where(has_peak[:, None], 0), self._inverse_root.mT)

    def _offer(self, state: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """The state with these values in the members, and its log-density."""
        offer = state.clone()
        offer[..., self._members] = values
        is_inside = inside(offer, self._supports).all(-1)
        offer = offer.where(is_inside[..., None], state)
        return offer, log_densities(self._law, offer).where(is_inside, -math.inf)

    def __call__(self, state: Tensor, noise: Noise) -> Tensor:
        chains, n, _ = state.shape
        scale, accept = noise.child("uniform").uniform(2 * chains, torch.float64).view(2, chains, n)
        normal = noise.child("normal").normal(chains * len(self._members), torch.float64)
        fresh = (2 * scale).clamp_max(1)[..., None]  # half the offers forget the present state
        before = _times((state[..., self._members] - self._origin) / self._units, self._root) - self._centre
        after = (1 - fresh.square()).sqrt() * before + fresh * normal.view(chains, -1, n).transpose(1, 2)
        values = self._origin + self._units * _times(after + self._centre, self._inverse_root)
        offer, log_density = self._offer(state, values)
        normal_gain = ordered_sum(before.square() - after.square(), -1) / 2
        gain = log_density - log_densities(self._law, state) - normal_gain
        return offer.where((accept.log() < gain)[..., None], state)


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    """(..., n, k) vectors, each times its row's (n, k, k) matrix."""
    product = vectors[..., :1] * matrices[:, 0]
    for i in range(1, matrices.shape[1]):
        product += vectors[..., i : i + 1] * matrices[:, i]
    return product
