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
_DOUBLINGS = 48  # Whatever lies further shares the last cell.
_LEAST_SCALE = 0.01  # in typical gaps
_LEAST_ATOM_SHARE = 0.1  # of its cell's other mass, for an atom to stay apart
_MANTISSA_BITS = 52
_BITS_OF_ONE = 1023 << _MANTISSA_BITS


class Resolution(NamedTuple):
    """How closely a convolution works.

    At each stage of the sum, a doubling of the distance is cut into 2^bits cells. Components of less than
    `least_mass` are dropped, so the tail must be far greater than that.
    """

    leaf_bits: int
    branch_bits: int
    total_bits: int
    least_mass: float


COARSE = Resolution(leaf_bits=1, branch_bits=1, total_bits=4, least_mass=1e-11)  # for the middle of a law
FINE = Resolution(leaf_bits=2, branch_bits=3, total_bits=6, least_mass=1e-26)
DEEP = FINE._replace(least_mass=1e-307)


class Components(NamedTuple):
    """A law, as the masses, means and variances of its normal components."""

    masses: np.ndarray
    means: np.ndarray
    variances: np.ndarray


class _Rows(NamedTuple):
    """The rows' laws, and the (n,) summaries of them that place the cells."""

    picks: Picks
    ranges: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray


def convolved_tail(picks: Picks, allowance: float, resolution: Resolution) -> float:
    """P(sum >= threshold). `allowance` lowers the threshold for components that have blurred spaced sums."""
    from scipy.special import ndtr

    ranges = picks.highest - picks.lowest
    centres, spreads, variances = _row_summaries(picks.gaps, picks.weights)
    rows = _Rows(picks, ranges, centres, spreads)
    blocks = _cut_into_blocks(ranges, variances)
    leaf_rows = max(_LEAF_ROWS, len(ranges) // _MOST_LEAVES)
    laws = [_block_law(rows, block, leaf_rows, resolution) for block in blocks]

    block_centres = np.array([centres[block].sum() for block in blocks])
    block_squares = np.array([spreads[block] @ spreads[block] for block in blocks])
    on_course = picks.threshold - _sums_of_later(block_centres)
    # Rows that seldom move have a spread far below their gaps, and cells that narrow would only cost time.
    block_variances = np.array([variances[block].sum() for block in blocks])
    least_scales = np.clip(np.sqrt(_sums_of_later(block_variances)), _LEAST_SCALE, 1.0)
    scales = np.maximum(np.sqrt(_sums_of_later(block_squares)), least_scales)
    total = _add_laws(laws, on_course, scales, resolution.total_bits, resolution.least_mass)

    deviations = np.sqrt(total.variances)
    # A wide component has blurred several evenly spaced sums, and gets the whole allowance. A narrow one
    # lies at one of them, but may hide ties of its own, so it gets one deviation.
    allowances = np.minimum(np.maximum(deviations, 4 * deviations - allowance), allowance)
    z_scores = (total.means + allowances - picks.threshold) / np.maximum(deviations, 1e-100)
    return float(total.masses @ ndtr(z_scores))


def _cut_into_blocks(ranges: np.ndarray, variances: np.ndarray) -> list[np.ndarray]:
    """The rows that vary, in blocks of falling range. Each row that matters most is a block of its own."""
    order = np.flatnonzero(ranges > 0)
    order = order[np.argsort(-ranges[order], kind="stable")]
    single = np.zeros(len(order), dtype=bool)
    single[:_SINGLE_ROWS] = True
    single[np.argsort(-variances[order], kind="stable")[:_SINGLE_ROWS]] = True
    others = [block for block in np.array_split(order[~single], _BLOCKS) if len(block)]
    return sorted([*order[single, None], *others], key=lambda block: -ranges[block[0]])


def _block_law(rows: _Rows, block: np.ndarray, leaf_rows: int, resolution: Resolution) -> Components:
    """The law of the sum of a block of rows, added up as a tree.

    Every merge takes a little from the kurtosis. Along a chain of many rows those losses would add up, and
    thin the far tail. In a tree, few merges act on more than a small share of the variance.
    The cells follow the block's running mean, since it does not know what the other rows will add.
    """
    if len(block) == 1:
        return _atoms(rows.picks, block)
    spread = math.sqrt(rows.spreads[block] @ rows.spreads[block])
    scale = max(spread, min(rows.ranges[block[-1]], 1.0))
    if len(block) <= leaf_rows:
        starts = np.arange(len(block) + 1) * rows.picks.gaps.shape[1]
        centres = np.cumsum(rows.centres[block])
        scales = np.full(len(block), scale)
        atoms = _atoms(rows.picks, block)
        total = _convolve(*atoms, starts, centres, scales, resolution.leaf_bits, resolution.least_mass)
        return Components(*total)
    parts = np.array_split(block, min(_BRANCHES, math.ceil(len(block) / leaf_rows)))
    laws = [_block_law(rows, part, leaf_rows, resolution) for part in parts]
    centres = np.cumsum([rows.centres[part].sum() for part in parts])
    return _add_laws(laws, centres, np.full(len(parts), scale), resolution.branch_bits, resolution.least_mass)


def _add_laws(
    laws: list[Components], centres: np.ndarray, scales: np.ndarray, bits: int, least_mass: float
) -> Components:
    """The law of a sum with these independent summands. The other arguments are those of `_convolve`."""
    starts = np.cumsum([0, *(len(law.masses) for law in laws)])
    end_to_end = map(np.concatenate, zip(*laws, strict=True))
    return Components(*_convolve(*end_to_end, starts, centres, scales, bits, least_mass))


def _atoms(picks: Picks, block: np.ndarray) -> Components:
    """The candidates of these rows, end to end."""
    weights = picks.weights[block]
    weights /= weights.sum(1, keepdims=True)
    return Components(weights.ravel(), picks.gaps[block].ravel(), np.zeros(weights.size))


def _sums_of_later(values: np.ndarray) -> np.ndarray:
    """For each entry, the sum of those after it. Subtracting from the total would lose small ones."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0.0)


@compiled
def _row_summaries(gaps: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's mean, mean absolute deviation and variance.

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
    return centres, spreads, variances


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
    centres: np.ndarray,
    scales: np.ndarray,
    bits: int,
    least_mass: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The law of a sum of independent summands. Summand j has components starts[j] to starts[j + 1].

    Once summand j is added, the cell of a mean x is given by the sign of x - centres[j], and by the exponent
    and the first `bits` bits of the float 1 + |x - centres[j]| / scales[j].
    """
    cell_count = 2 * ((_DOUBLINGS << bits) + 1)
    cells = np.zeros((cell_count, 6))
    occupied = np.empty(cell_count, dtype=np.int64)
    distance = np.empty(1)
    distance_bits = distance.view(np.int64)

    # The partial sum starts as an atom at 0. A cell yields at most two components.
    sum_masses = np.ones(2 * cell_count)
    sum_means = np.zeros(2 * cell_count)
    sum_variances = np.zeros(2 * cell_count)
    size = 1

    for summand in range(len(centres)):
        occupied_count = 0
        centre = centres[summand]
        inverse_scale = 1 / scales[summand]
        for new in range(starts[summand], starts[summand + 1]):
            if masses[new] == 0:
                continue
            least_partner = least_mass / masses[new]
            for old in range(size):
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
        size = 0
        for cell in occupied[:occupied_count]:
            atom_mass = cells[cell, _ATOM_MASS]
            if atom_mass > _LEAST_ATOM_SHARE * cells[cell, _MASS]:
                sum_masses[size] = atom_mass
                sum_means[size] = cells[cell, _ATOM_VALUE]
                sum_variances[size] = 0.0
                size += 1
            elif atom_mass > 0:
                _merge(cells, cell, atom_mass, cells[cell, _ATOM_VALUE], 0.0)
            mass = cells[cell, _MASS]
            if mass > 0:
                offset = cells[cell, _FIRST_MOMENT] / mass
                sum_masses[size] = mass
                sum_means[size] = cells[cell, _ORIGIN] + offset
                sum_variances[size] = max(cells[cell, _SECOND_MOMENT] / mass - offset * offset, 0.0)
                size += 1
            for field in range(cells.shape[1]):
                cells[cell, field] = 0.0
    return sum_masses[:size].copy(), sum_means[:size].copy(), sum_variances[:size].copy()
