"""What the columns show only together: that they are pixels on one scale, or tokens of one alphabet.

A pixel near the border is seldom lit, and by itself says little of the values that it may take.
"""

import numpy as np

Tally = tuple[np.ndarray, np.ndarray]  # a column's ascending values, and how often each occurs

FEW_VALUES = 32
_FEWEST_AT_TOP = 20  # entries, for the top of a scale to be believed
# A network already tries every smaller ordinal column as categories.
_FEWEST_TOKENS = 11
_MOST_TOKENS = 70  # a pair of columns with more would not fit in a bag of the default size
_MOST_ROWS = 16_000
_MOST_PAIRS = 200
_FEWEST_OF_A_VALUE = 10
_FEWEST_COMMON_VALUES = 8  # fewer may lie too far apart to show an order
_CLEAR_Z = 6.0
# The dependence of neighbouring values is correlated near 1 if they are ordered, and near 0 if they are not.
_MOST_SMOOTHNESS = 0.15
# A range ends abruptly if its last stretch has this many entries, and this share of the stretch before.
_FEWEST_AT_END, _LEAST_END_RATIO = 50, 0.4
# Shares of the range. The long stretch allows for a few rare tokens at the end of a vocabulary.
_STRETCHES = (0.05, 0.25)


def shared_scale(tallies: list[Tally]) -> np.ndarray | None:
    """The values of a scale whose top many columns reach, as genotypes, ratings and pixels do."""
    small = [(v, c) for v, c in tallies if v[0] >= 0 and 1 < v[-1] < FEW_VALUES and is_whole(v)]
    top = max((values[-1] for values, _ in small), default=0)
    if not _counts_at_top(small, top):
        return None
    return np.arange(min(values[0] for values, _ in small), top + 1)


def fractional_scale(tallies: list[Tally]) -> np.ndarray | None:
    """The levels of the whole table, if it is such a scale in other units, as pixels divided by 16 are."""
    if any(len(values) > FEW_VALUES for values, _ in tallies):
        return None
    levels = np.unique(np.concatenate([values for values, _ in tallies]))
    if not 2 < len(levels) <= FEW_VALUES or is_whole(levels):
        return None
    steps = np.diff(levels)
    is_even = steps.max() < 1.1 * steps.min()  # which allows for half precision
    return levels if is_even and _counts_at_top(tallies, levels[-1]) else None


def shared_ceilings(tallies: list[Tally]) -> list[float | None]:
    """For each column, the top of a range that it shares with others, or None."""
    last_token = _vocabulary_end(tallies)
    if last_token is not None:
        return [last_token] * len(tallies)

    # White pixels reach the table's largest value time and again.
    top = max(values[-1] for values, _ in tallies)
    graded = [tally for tally in tallies if len(tally[0]) > 2]
    counts = _counts_at_top(graded, top)
    # Columns that were each scaled to one range reach its top once.
    if not counts or np.median(counts) <= 2:
        return [None] * len(tallies)
    # A column that touches neither end is on a scale of its own, as a measurement beside some ratings is.
    bottom = min(values[0] for values, _ in graded if values[-1] == top)
    return [float(top) if values[0] == bottom or values[-1] == top else None for values, _ in tallies]


def _vocabulary_end(tallies: list[Tally]) -> float | None:
    """The largest value, if the columns share a range of whole numbers from about 0 that ends abruptly.

    The tail of a count thins out before it ends. A vocabulary does not, though each of its tokens be rare.
    """
    graded = [tally for tally in tallies if len(tally[0]) > 2]
    if not graded or not all(is_whole(values) for values, _ in tallies):
        return None
    values, counts = (np.concatenate(parts) for parts in zip(*graded, strict=True))
    column_tops = np.array([own_values[-1] for own_values, _ in graded])
    top = column_tops.max()
    if not 0 <= values.min() <= 1 + top / 10 or np.median(column_tops) < top / 2:
        return None
    for share in _STRETCHES:
        length = np.ceil(share * top)
        last = counts[values > top - length].sum()
        previous = counts[values > top - 2 * length].sum() - last
        is_shared = (column_tops > top - length).sum() >= _fewest_to_share(graded)
        if is_shared and last >= max(_FEWEST_AT_END, _LEAST_END_RATIO * previous):
            return float(top)
    return None


def _fewest_to_share(tallies: list[Tally]) -> float:
    """How many of these columns must reach the top of a range for it to be the table's."""
    return max(3, len(tallies) / 4)


def _counts_at_top(tallies: list[Tally], top: float) -> list[int]:
    """How often each column that reaches `top` does so. Empty if too few do for it to end a shared scale."""
    reached = [counts[-1] for values, counts in tallies if values[-1] == top]
    is_shared = len(reached) >= _fewest_to_share(tallies) and sum(reached) >= _FEWEST_AT_TOP
    return reached if is_shared else []


def token_alphabet(rows: np.ndarray, tallies: list[Tally]) -> np.ndarray | None:
    """The table's values, if they are whole numbers whose order clearly means nothing.

    Adjacent columns are cross-tabulated. Between ordered columns, a cell with more rows than independence
    predicts lies beside others that have more too. Between tokens it does not.
    """
    if any(len(values) > _MOST_TOKENS or not is_whole(values) for values, _ in tallies):
        return None
    alphabet = np.unique(np.concatenate([values for values, _ in tallies]))
    if not _FEWEST_TOKENS <= len(alphabet) <= _MOST_TOKENS:
        return None
    firsts = [j for j in range(len(tallies) - 1) if len(tallies[j][0]) >= _FEWEST_TOKENS]
    if 2 * len(firsts) < len(tallies) - 1:
        return None
    excess = beside = cells = 0.0
    for j in firsts[:: 1 + len(firsts) // _MOST_PAIRS]:
        pair = rows[:_MOST_ROWS, j : j + 2]
        # The least value is left out, with the blanks: counts are often 0 together, whatever their order.
        pair = pair[(pair > alphabet[0]).all(1)]
        counts = _cross_tabulation(alphabet.searchsorted(pair), len(alphabet))
        if min(counts.shape) < _FEWEST_COMMON_VALUES:
            continue
        shares = counts.sum(1) / counts.sum()
        expected = np.outer(shares, counts.sum(0))
        residuals = (counts - expected) / np.sqrt(expected)
        # Each sum is taken less its mean under independence.
        freedom = (counts.shape[0] - 1) * (counts.shape[1] - 1)
        by_chance = -np.sqrt(shares[1:] * shares[:-1]).sum() * (counts.shape[1] - 1)
        excess += np.square(residuals).sum() - freedom
        beside += (residuals[1:] * residuals[:-1]).sum() - by_chance
        cells += freedom
    is_dependent = excess > _CLEAR_Z * np.sqrt(2 * cells)
    return alphabet if is_dependent and beside < _MOST_SMOOTHNESS * excess else None


def _cross_tabulation(codes: np.ndarray, size: int) -> np.ndarray:
    """The counts of (n, 2) codes, without the values that are too rare for a chi-squared statistic."""
    counts = np.bincount(codes[:, 0] * size + codes[:, 1], minlength=size**2).reshape(size, size)
    counts = counts[counts.sum(1) >= _FEWEST_OF_A_VALUE][:, counts.sum(0) >= _FEWEST_OF_A_VALUE]
    return counts[counts.any(1)][:, counts.any(0)]


def is_whole(values: np.ndarray) -> bool:
    return bool((values == np.floor(values)).all())
