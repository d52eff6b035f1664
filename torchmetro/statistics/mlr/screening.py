"""Cheap scores that shortlist features for a bend, and pairs of features for a product.

Nobody knows yet which versions are real, so every version is scored. As in `Dictionary`, version v of
feature j has the index `j * V + v`. Two such, a and b, with values z_a and z_b, have the *product score*

    (sum_i z_ai z_bi e_i)^2 / (sum_i z_ai^2 z_bi^2 + 1)

against residuals e of variance 1: about the chi-square of their product. The 1 keeps a product that is
nearly always zero from scoring. The scores of some *anchors* a with every b are two matrix products, which
are summed over blocks of rows.
"""

from collections.abc import Iterator

import numpy as np

from ...data.standardising import standardise_
from ...runtime.blocks import even_blocks
from .regressors import BLOCK_ENTRIES, KNOT_QUANTILES, Dictionary

_KNOT_SAMPLE = 2_000  # about the most values of a feature from which its knots are taken
_SHORTLISTED_BENDS = 24
_SHORTLISTED_PRODUCTS = 96
_PARTNERS = 3  # shortlisted for one anchor, in the search for a regressor's rivals
_CLIP = 3.0  # standard deviations; or a few rows that are extreme in two features would fill the shortlist
_LEAST_CLIPPED_SPREAD = 1e-4  # below it, the rounding in `Dictionary.rounded_values` would show
# One search for products may take this many multiplications and keep this many scores. It has this many
# anchors whatever they cost.
_MOST_MULTIPLICATIONS = 3e9
_MOST_SCORES = 2**22
_FEWEST_ANCHORS = 8
_FEWEST_BLOCK_ROWS = 32  # a thinner block makes a slow matrix product

# From two features (j, k) with j <= k, to the versions of each that scored. For a bend, j equals k.
Shortlist = dict[tuple[int, int], tuple[int, int]]


class BendAndProductScreen:
    """What the cheap scores need to know of the features, which is gathered in one pass.

    Attributes:
        bendable: (d,) whether a feature has three values or more. Any function of two values is a line.
        knots: (d, knots) quantiles of each feature, with its versions pooled.
    """

    def __init__(self, dictionary: Dictionary, columns: np.ndarray) -> None:
        """`columns` is the (d,) column of each feature."""
        self._dictionary = dictionary
        self._columns = columns
        d, version_count, n = dictionary.d, dictionary.version_count, dictionary.n
        self.bendable = np.empty(d, bool)
        self.knots = np.empty((d, len(KNOT_QUANTILES)), np.float32)
        self._bins = np.zeros((d, version_count, n), np.uint8)  # how many knots lie below each value
        # The map that standardises each version again once it is clipped; a scale of 0 if it is constant.
        self._clipped_means = np.empty((d * version_count, 1), np.float32)
        self._clipped_scales = np.zeros((d * version_count, 1), np.float32)
        # For each anchor so far, the denominators of its product scores, which the residuals do not enter.
        self._denominators: dict[int, np.ndarray] = {}

        for features, values in dictionary.feature_blocks():
            low, high = values.min(2, keepdims=True), values.max(2, keepdims=True)
            self.bendable[features] = ((low < values) & (values < high)).any((1, 2))

            sample = values[:, :, :: 1 + version_count * n // _KNOT_SAMPLE].reshape(len(values), -1)
            self.knots[features] = np.quantile(sample, KNOT_QUANTILES, axis=1, method="lower").T
            for knot in self.knots[features].T:
                self._bins[features] += values > knot[:, None, None]

            own = slice(features.start * version_count, features.stop * version_count)
            clipped = values.clip(-_CLIP, _CLIP, out=values).reshape(-1, n)
            spreads, self._clipped_means[own, 0] = standardise_(clipped.T).inverse()
            np.divide(1, spreads, out=self._clipped_scales[own, 0], where=spreads > _LEAST_CLIPPED_SPREAD)

    def bends(self, residuals: np.ndarray) -> Shortlist:
        """The features between whose knots the mean of the (outputs, n) residuals varies most."""
        from .loops import binned_scores

        features = np.flatnonzero(self.bendable)
        counts, sums = np.empty((2, len(KNOT_QUANTILES) + 1))
        scores = np.zeros((len(features), self._dictionary.version_count))
        binned_scores(self._bins, features, residuals, counts, sums, scores)
        shortlist: Shortlist = {}
        for i in np.argsort(-scores.max(1))[:_SHORTLISTED_BENDS]:
            feature, version = int(features[i]), int(scores[i].argmax())
            shortlist[feature, feature] = version, version
        return shortlist

    def products(
        self, residuals: np.ndarray, known: np.ndarray, versions: np.ndarray, known_bonus: float
    ) -> Shortlist:
        """The pairs of features, from different columns, with the highest product scores once clipped.

        Args:
            residuals: (outputs, n). A pair's best output counts.
            known: (d,) whether a feature has an effect already.
            versions: (d,) its most probable version.
            known_bonus: Added to the score of two known features, whose product costs that much less.
        """
        d, version_count = self._dictionary.d, self._dictionary.version_count
        anchors = self._anchors(residuals, known, versions)
        if new := [anchor for anchor in anchors.tolist() if anchor not in self._denominators]:
            self._denominators.update(zip(new, self._denominators_of(new, clipped=True), strict=True))
        scores = self._numerators_of(anchors, residuals[:, None], clipped=True)
        scores /= np.array([self._denominators[anchor] for anchor in anchors.tolist()])
        scores = scores.reshape(len(anchors), d, version_count)

        # (anchors, d): the score with each partner in its best version, or 0 within one column.
        anchor_features = anchors // version_count
        best = scores.max(2)
        best[self._columns[anchor_features, None] == self._columns] = 0
        both_known = known[anchor_features, None] & known
        best[both_known & (best > 0)] += np.float32(known_bonus)

        # A pair appears at most once for each version of each of its features as the anchor.
        count = min(best.size, 2 * version_count * _SHORTLISTED_PRODUCTS)
        leading = np.argpartition(-best.ravel(), count - 1)[:count]
        leading = leading[np.argsort(-best.ravel()[leading])]
        shortlist: Shortlist = {}
        for i, feature in zip(*np.unravel_index(leading, best.shape), strict=True):
            if len(shortlist) == _SHORTLISTED_PRODUCTS or best[i, feature] <= 0:
                break
            partner = feature * version_count + scores[i, feature].argmax()
            self._add(shortlist, anchors[i], partner)
        return shortlist

    def rivals(self, feature_pairs: np.ndarray, versions: np.ndarray, targets: np.ndarray) -> list[Shortlist]:
        """For each of m regressors, the pairs that might do better in its place.

        These are the best partners of each of its features, and then the best partners of the best of those.
        So a rival may have one feature in common with it, or none.

        Args:
            feature_pairs: (m, 2) the features of each regressor.
            versions: (d,) the most probable version of every feature.
            targets: (m, n) the residuals without each regressor.
        """
        shortlists: list[Shortlist] = [{} for _ in feature_pairs]
        features = feature_pairs.ravel()
        owners = np.arange(len(feature_pairs)).repeat(2)  # the regressor that each anchor serves
        anchors = features * self._dictionary.version_count + versions[features]
        for _ in range(2):
            scores = self._numerators_of(anchors, targets[None, owners], clipped=False)
            scores /= self._denominators_of(anchors, clipped=False)
            partners = np.argsort(-scores, 1)[:, :_PARTNERS]
            for owner, anchor, own_partners in zip(owners, anchors, partners, strict=True):
                for partner in own_partners:
                    self._add(shortlists[owner], anchor, partner)
            anchors = partners[:, 0]
        return shortlists

    def _add(self, shortlist: Shortlist, first: int, second: int) -> None:
        """Enter the features of two indices. A pair that is there already keeps its versions."""
        low, high = sorted((int(first), int(second)))
        j, version_j = divmod(low, self._dictionary.version_count)
        k, version_k = divmod(high, self._dictionary.version_count)
        shortlist.setdefault((j, k), (version_j, version_k))

    def _anchors(self, residuals: np.ndarray, known: np.ndarray, versions: np.ndarray) -> np.ndarray:
        """Every version of every feature if that is affordable, and otherwise the most promising."""
        version_count = self._dictionary.version_count
        total = self._dictionary.d * version_count
        affordable_scores = min(_MOST_MULTIPLICATIONS / self._dictionary.n, _MOST_SCORES)
        affordable = max(int(affordable_scores / (total * len(residuals))), _FEWEST_ANCHORS)
        if affordable >= total:
            return np.arange(total)

        # A feature that acts only in a product shows itself too: the residuals are large where it is.
        sizes = np.square(residuals).sum(0)
        sizes -= sizes.mean()
        covariances = np.zeros(total, np.float32)
        for rows, z in self._blocks(clipped=True):
            covariances += np.square(z, out=z) @ sizes[rows]
        promise = abs(covariances)
        # Known features come before all others.
        promise[np.flatnonzero(known) * version_count + versions[known]] += promise.max()
        return np.argsort(-promise)[:affordable]

    def _numerators_of(self, anchors: np.ndarray, residuals: np.ndarray, *, clipped: bool) -> np.ndarray:
        """(anchors, d * V), in the best output. `residuals` is (outputs, 1 or anchors, n)."""
        sums = np.zeros((len(residuals), len(anchors), len(self._clipped_means)), np.float32)
        for rows, z in self._blocks(clipped):
            for output, own_residuals in enumerate(residuals):
                sums[output] += (z[anchors] * own_residuals[:, rows]) @ z.T
        return np.square(sums, out=sums).max(0)

    def _denominators_of(self, anchors: np.ndarray | list[int], *, clipped: bool) -> np.ndarray:
        """(anchors, d * V)."""
        sums = np.ones((len(anchors), len(self._clipped_means)), np.float32)
        for _, z in self._blocks(clipped):
            squares = np.square(z, out=z)
            sums += squares[anchors] @ squares.T
        return sums

    def _blocks(self, clipped: bool) -> Iterator[tuple[slice, np.ndarray]]:
        """Each block of rows, with a fresh (d * V, rows) array of its values."""
        most_rows = max(_FEWEST_BLOCK_ROWS, BLOCK_ENTRIES // len(self._clipped_means))
        for rows in even_blocks(self._dictionary.n, most_rows):
            z = self._dictionary.rounded_values(rows)
            if clipped:
                z.clip(-_CLIP, _CLIP, out=z)
                z -= self._clipped_means
                z *= self._clipped_scales
            yield rows, z
