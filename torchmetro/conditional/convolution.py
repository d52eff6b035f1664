"""The tail of a sum of independent picks by convolution, for sums that are far from normal.

The law of a partial sum is kept as a mixture of normal *components*. One of variance 0 is an *atom*. Adding a
row multiplies the components by K, so those that fall in one *cell* of the line are then merged into one with
the same mass, mean and variance. Nothing is rounded to a grid, and nothing is subtracted, so small tails keep
their digits.

- Cells are narrow near the partial sum that is on course to end at the threshold, and widen in proportion
  to the distance from it. So scores of any size cost few cells.
- The rows of widest range come first, and the cells narrow as the remaining rows get smaller.
- The heaviest atom of a cell stays apart from the rest of it, so that ties count in full.
- Only the rows that matter most are added singly. The rest are first summed in *blocks*, in wider cells.

The result is no bound. Detail finer than a cell is lost, and that can matter when a later, unlikely candidate
carries the cell to the threshold. `scripts/study tails` measures the error against exact laws.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..runtime.compiled import compiled, inlined
from .picks import Picks

_SINGLE_ROWS = 48  # by range, and as many by variance
_BLOCKS = 16
# The tree of a block. Leaves grow in a long table, where each has too little variance to bend its tail.
_BRANCHES = 4
_LEAF_ROWS = 20
_MOST_LEAVES = 1024
_SHORT_SUM = 4096  # candidates
_DOUBLINGS = 48  # Whatever lies further shares the last cell.
_LEAST_SCALE = 0.01  # in typical gaps
_LEAST_ATOM_SHARE = 0.1  # of its cell's other mass, for an atom to stay apart
_MANTISSA_BITS = 52
_BITS_OF_ONE = 1023 << _MANTISSA_BITS


class Resolution(NamedTuple):
    """At each stage of the sum, a doubling of the distance is cut into 2^bits cells."""

    leaf_bits: int
    branch_bits: int
    total_bits: int


COARSE = Resolution(leaf_bits=0, branch_bits=1, total_bits=4)  # for all but the far tail


def fine_resolution(candidate_count: int) -> Resolution:
    """For the far tail. A short sum has a lumpy law, which needs narrower cells, and it can afford them."""
    halvings = int(math.log2(_SHORT_SUM / candidate_count))
    return Resolution(leaf_bits=2, branch_bits=3, total_bits=6 + min(max(halvings, 0), 3))


class _Laws(NamedTuple):
    """Several laws, end to end. Law j has the normal components starts[j] to starts[j + 1]."""

    masses: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    starts: np.ndarray


class _Summaries(NamedTuple):
    """What places the cells, for each of several summands. Each adds up over the rows of a summand."""

    centres: np.ndarray
    squared_spreads: np.ndarray
    variances: np.ndarray


def convolved_tail(picks: Picks, allowance: float, resolution: Resolution, least_mass: float) -> float:
    """P(sum >= threshold).

    `allowance` lowers the threshold for components that have blurred spaced sums. Components of less than
    `least_mass` are dropped, which saves most of the time, so the tail must be far greater than that.
    """
    from scipy.special import ndtr

    ranges = picks.highest - picks.lowest
    summaries = _Summaries(*_row_summaries(picks.gaps, picks.weights))
    singles, others = _split_rows(ranges, summaries.variances)
    blocks, first_rows, block_summaries = _sum_in_blocks(picks, others, summaries, resolution, least_mass)

    laws = _joined(_row_laws(picks, singles), blocks)
    order = np.argsort(-ranges[np.append(singles, first_rows)], kind="stable")
    centres, squared_spreads, variances = (
        np.append(of_rows[singles], of_blocks)[order]
        for of_rows, of_blocks in zip(summaries, block_summaries, strict=True)
    )
    on_course = picks.threshold - _sums_of_later(centres)
    # Rows that seldom move have a spread far below their gaps, and cells that narrow would only cost time.
    least_scales = np.clip(np.sqrt(_sums_of_later(variances)), _LEAST_SCALE, 1.0)
    scales = np.maximum(np.sqrt(_sums_of_later(squared_spreads)), least_scales)
    one_run = np.array([0, len(order)])
    total = _Laws(*_convolve(*laws, order, one_run, on_course, scales, resolution.total_bits, least_mass))

    deviations = np.sqrt(total.variances)
    # A wide component has blurred several evenly spaced sums, and gets the whole allowance. A narrow one
    # lies at one of them, but may hide ties of its own, so it gets one deviation.
    allowances = np.minimum(np.maximum(deviations, 4 * deviations - allowance), allowance)
    z_scores = (total.means + allowances - picks.threshold) / np.maximum(deviations, 1e-100)
    return float(total.masses @ ndtr(z_scores))


def _split_rows(ranges: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that matter most, and the others that vary. Both are in order of falling range."""
    order = np.flatnonzero(ranges > 0)
    order = order[np.argsort(-ranges[order], kind="stable")]
    is_single = np.zeros(len(order), dtype=bool)
    is_single[:_SINGLE_ROWS] = True
    is_single[np.argsort(-variances[order], kind="stable")[:_SINGLE_ROWS]] = True
    return order[is_single], order[~is_single]


def _sum_in_blocks(
    picks: Picks, rows: np.ndarray, summaries: _Summaries, resolution: Resolution, least_mass: float
) -> tuple[_Laws, np.ndarray, _Summaries]:
    """Cut `rows` into blocks. Returns the law of each block's sum, its first row, and its summaries.

    A block is added up as a tree, and a level of all the trees takes one call. Every merge takes a little
    from the kurtosis. Along a chain of many rows those losses would add up, and thin the far tail. In a tree,
    few merges act on more than a small share of the variance.
    The cells follow the running mean of a node, since it does not know what the other rows will add.
    """
    laws = _row_laws(picks, rows)
    summaries = _Summaries(*(summary[rows] for summary in summaries))
    first_rows = rows
    least_ranges = picks.highest[rows] - picks.lowest[rows]
    children = max(_LEAF_ROWS, len(rows) // _MOST_LEAVES)
    bits = resolution.leaf_bits
    while (count := len(first_rows)) > _BLOCKS:
        node_count = max(math.ceil(count / children), _BLOCKS)
        runs = np.arange(node_count + 1) * count // node_count
        firsts, sizes = runs[:-1], np.diff(runs)
        running_means = np.append(0.0, np.cumsum(summaries.centres))
        centres = running_means[1:] - running_means[firsts].repeat(sizes)

        summaries = _Summaries(*(np.add.reduceat(summary, firsts) for summary in summaries))
        first_rows = first_rows[firsts]
        least_ranges = np.minimum.reduceat(least_ranges, firsts)
        scales = np.maximum(np.sqrt(summaries.squared_spreads), np.minimum(least_ranges, 1.0)).repeat(sizes)
        laws = _Laws(*_convolve(*laws, np.arange(count), runs, centres, scales, bits, least_mass))
        children = _BRANCHES
        bits = resolution.branch_bits
    return laws, first_rows, summaries


def _row_laws(picks: Picks, rows: np.ndarray) -> _Laws:
    """The laws of these rows, in which each candidate is an atom."""
    weights = picks.weights.take(rows, axis=0)
    weights /= np.einsum("ik->i", weights)[:, None]  # quicker than `sum` along so short an axis
    starts = np.arange(len(rows) + 1) * weights.shape[1]
    return _Laws(weights.ravel(), picks.gaps.take(rows, axis=0).ravel(), np.zeros(weights.size), starts)


def _joined(first: _Laws, second: _Laws) -> _Laws:
    second = second._replace(starts=second.starts[1:] + first.starts[-1])
    return _Laws(*map(np.concatenate, zip(first, second, strict=True)))


def _sums_of_later(values: np.ndarray) -> np.ndarray:
    """For each entry, the sum of those after it. Subtracting from the total would lose small ones."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0.0)


@compiled
def _row_summaries(gaps: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's mean, squared mean absolute deviation and variance.

    They only place the cells. So they leave out the candidates that, all together, are seldom picked: a huge
    score among those would draw the narrow cells away from where the sum lies.
    """
    n, count = gaps.shape
    least_weight = 0.01 / (n * count)
    centres = np.zeros(n)
    spreads = np.zeros(n)
    variances = np.zeros(n)
    for i in range(n):
        for k in range(count):
            if weights[i, k] > least_weight:
                centres[i] += weights[i, k] * gaps[i, k]
        for k in range(count):
            if weights[i, k] > least_weight:
                distance = abs(gaps[i, k] - centres[i])
                spreads[i] += weights[i, k] * distance
                variances[i] += weights[i, k] * distance * distance
    return centres, spreads * spreads, variances


# The fields of a cell. Its mass apart from the atom is summed as moments about ORIGIN, the mean of the first
# component to arrive, so that a narrow cell far from 0 keeps its variance.
_ATOM_MASS, _ATOM_VALUE, _ORIGIN, _MASS, _FIRST_MOMENT, _SECOND_MOMENT = range(6)


@inlined
def _merge(cells: np.ndarray, cell: int, mass: float, mean: float, variance: float) -> None:
    if cells[cell, _MASS] == 0:
        cells[cell, _ORIGIN] = mean
    offset = mean - cells[cell, _ORIGIN]
    cells[cell, _MASS] += mass
    cells[cell, _FIRST_MOMENT] += mass * offset
    cells[cell, _SECOND_MOMENT] += mass * (variance + offset * offset)


@compiled
def _convolve(
    masses: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    starts: np.ndarray,
    order: np.ndarray,
    runs: np.ndarray,
    centres: np.ndarray,
    scales: np.ndarray,
    bits: int,
    least_mass: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The laws of sums of independent summands. The first four arguments and the result are `_Laws`.

    Step j adds law order[j], and sum r is made by steps runs[r] to runs[r + 1]. After step j, the cell of a
    mean x is given by the sign of x - centres[j], and by the exponent and the first `bits` bits of the float
    1 + |x - centres[j]| / scales[j].
    """
    cell_count = 2 * ((_DOUBLINGS << bits) + 1)
    cells = np.zeros((cell_count, 6))
    occupied = np.empty(cell_count, dtype=np.int64)
    distance = np.empty(1)
    distance_bits = distance.view(np.int64)

    # The partial sum has components `first` to `end`, after the finished sums. A cell yields at most two.
    room = 2 * cell_count * (len(runs) - 1)
    sum_masses = np.empty(room)
    sum_means = np.empty(room)
    sum_variances = np.empty(room)
    sum_starts = np.zeros(len(runs), dtype=np.int64)
    run = first = end = 0

    for step in range(len(order)):
        if step == runs[run]:  # A sum starts as an atom at 0.
            run += 1
            first = end
            sum_masses[first] = 1.0
            sum_means[first] = 0.0
            sum_variances[first] = 0.0
            end += 1

        occupied_count = 0
        centre = centres[step]
        inverse_scale = 1 / scales[step]
        for new in range(starts[order[step]], starts[order[step] + 1]):
            if masses[new] == 0:
                continue
            least_partner = least_mass / masses[new]
            for old in range(first, end):
                if sum_masses[old] < least_partner:
                    continue
                mass = sum_masses[old] * masses[new]
                mean = sum_means[old] + means[new]
                variance = sum_variances[old] + variances[new]

                distance[0] = min(1 + abs(mean - centre) * inverse_scale, 2.0**_DOUBLINGS)
                cell = 2 * ((distance_bits[0] - _BITS_OF_ONE) >> (_MANTISSA_BITS - bits))
                if mean > centre:
                    cell += 1
                atom_mass = cells[cell, _ATOM_MASS]
                if atom_mass == 0 and cells[cell, _MASS] == 0:
                    occupied[occupied_count] = cell
                    occupied_count += 1

                atom_value = cells[cell, _ATOM_VALUE]
                if variance > 0:
                    _merge(cells, cell, mass, mean, variance)
                elif atom_mass > 0 and abs(mean - atom_value) <= 1e-13 * (1 + abs(mean)):
                    cells[cell, _ATOM_MASS] += mass
                elif mass <= atom_mass:
                    _merge(cells, cell, mass, mean, 0.0)
                else:
                    if atom_mass > 0:
                        _merge(cells, cell, atom_mass, atom_value, 0.0)
                    cells[cell, _ATOM_MASS] = mass
                    cells[cell, _ATOM_VALUE] = mean

        # Read the new partial sum out of the cells, and empty them.
        end = first
        for cell in occupied[:occupied_count]:
            atom_mass = cells[cell, _ATOM_MASS]
            if atom_mass > _LEAST_ATOM_SHARE * cells[cell, _MASS]:
                sum_masses[end] = atom_mass
                sum_means[end] = cells[cell, _ATOM_VALUE]
                sum_variances[end] = 0.0
                end += 1
            elif atom_mass > 0:
                _merge(cells, cell, atom_mass, cells[cell, _ATOM_VALUE], 0.0)
            mass = cells[cell, _MASS]
            if mass > 0:
                offset = cells[cell, _FIRST_MOMENT] / mass
                sum_masses[end] = mass
                sum_means[end] = cells[cell, _ORIGIN] + offset
                sum_variances[end] = max(cells[cell, _SECOND_MOMENT] / mass - offset * offset, 0.0)
                end += 1
            for field in range(cells.shape[1]):
                cells[cell, field] = 0.0
        sum_starts[run] = end
    return sum_masses[:end], sum_means[:end], sum_variances[:end], sum_starts
