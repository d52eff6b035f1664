"""Each kind of y as a response with normal noise, so that one regression serves them all.

The response is drawn anew between sweeps, given y and the present fit.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from ...data.standardising import rescaled, standardised
from ..outcome import Outcome

# A residual is clipped at this multiple of this quantile of their sizes: 2.8 standard deviations, if normal.
_CLIP_MULTIPLE, _CLIP_QUANTILE = 2.2, 0.8
# Before that, y itself is clipped about its median, far enough out to touch only a code such as -99999.
_WILD_MULTIPLE, _WILD_QUANTILE = 20, 0.95
# If more than this share of an output is one value, its other values would all look like outliers.
_MOSTLY = 0.6


class Response:
    """The (chains, outputs, n) `values` of the response, which start with a variance of about 1 or less."""

    sweeps_per_draw = 2
    has_free_scale = True  # whether multiplying the response, the fit and sigma alike leaves y's law the same

    def __init__(self, start: np.ndarray, chains: int) -> None:
        self.values = np.tile(start, (chains, 1, 1))

    def draw(self, fit: np.ndarray, sigma: np.ndarray, rng: np.random.Generator, *, clip: bool) -> np.ndarray:
        """Replace the values, and return their centred residuals.

        Args:
            fit: (chains, outputs, n), centred. The mean of the present values serves as the intercept.
            sigma: (chains, outputs, 1) the standard deviation of the noise.
            clip: Whether to limit the pull of outlying rows. Only numbers have any.
        """
        intercept = self.values.mean(2, keepdims=True)
        self.values = self._given(fit + intercept, sigma, rng, clip)
        return self.values - self.values.mean(2, keepdims=True) - fit

    def _given(self, mean: np.ndarray, sigma: np.ndarray, rng: np.random.Generator, clip: bool) -> np.ndarray:
        """New values that agree with y, if they are N(mean, sigma^2) before y is seen."""
        raise NotImplementedError


class Numbers(Response):
    """An output for each column of y: `mean + clip(y - mean)`, with y standardised. Nothing is random.

    Least squares on these values, repeated, is Huber's regression. So a few wild rows neither hide effects
    nor attract regressors.
    """

    sweeps_per_draw = 4
    has_free_scale = False

    def __init__(self, outcome: Outcome, chains: int) -> None:
        self._y = standardised(without_wild_values(outcome.values)).numpy().T
        self._mostly_one_value = is_mostly_one_value(self._y)
        super().__init__(self._y, chains)

    def _given(self, mean: np.ndarray, sigma: np.ndarray, rng: np.random.Generator, clip: bool) -> np.ndarray:
        residuals = self._y - mean
        if not clip:
            return mean + residuals
        bound = np.where(self._mostly_one_value, np.inf, clipping_bound(residuals))
        return mean + residuals.clip(-bound, bound)


class Classes(Response):
    """Probit regressions (Albert and Chib 1993): an output is positive just in the rows of its class.

    There is one output for two classes, and otherwise one for each. Sigma is left free instead of being 1,
    which makes the chain mix faster.
    """

    def __init__(self, outcome: Outcome, chains: int) -> None:
        from scipy.special import ndtri

        indicators = outcome.indicators().numpy().T
        self._signs = 2 * indicators - 1
        intercepts = ndtri(indicators.mean(1, keepdims=True))
        super().__init__(np.full_like(indicators, intercepts), chains)

    def _given(self, mean: np.ndarray, sigma: np.ndarray, rng: np.random.Generator, clip: bool) -> np.ndarray:
        # `mean + sigma * sign * z` has the right sign just when z exceeds this bound.
        bounds = -self._signs * mean / sigma
        return mean + sigma * self._signs * _normal_above(bounds, rng)


class Survival(Response):
    """A transformation model: some unknown increasing function of the time is normal about the fit.

    The one output is that function of each row's time of event, seen or not. Only the order of the times
    counts. The update keeps to that order, but is a heuristic and not an exact Gibbs step.
    """

    def __init__(self, outcome: Outcome, chains: int) -> None:
        from scipy.special import ndtri

        time, event = outcome.values.numpy().T
        event_rows = np.flatnonzero(event)
        self._event_rows = event_rows[np.argsort(time[event_rows], kind="stable")]
        self._event_times = time[self._event_rows]
        self._censored_rows = np.flatnonzero(event == 0)
        self._events_outlived = np.searchsorted(self._event_times, time[self._censored_rows], side="right")
        ranks = time.argsort().argsort()
        super().__init__(ndtri((ranks + 0.5) / len(time))[None], chains)

    def _given(self, mean: np.ndarray, sigma: np.ndarray, rng: np.random.Generator, clip: bool) -> np.ndarray:
        values = self.values.copy()
        for c in range(len(values)):
            self._update_(values[c, 0], mean[c, 0], sigma[c].item(), rng)
        return values

    def _update_(self, values: np.ndarray, mean: np.ndarray, sigma: float, rng: np.random.Generator) -> None:
        """One chain's (n,) values, in place."""
        events, censored = self._event_rows, self._censored_rows

        # The events share out their values in order of time. Ties go in a random order that follows the fit.
        event_values = np.sort(values[events])
        tie_breaks = mean[events] + sigma * rng.standard_normal(len(events))
        values[events[np.lexsort((tie_breaks, self._event_times))]] = event_values

        # A censored row is drawn above the last event that it outlived.
        floors = np.r_[-np.inf, event_values][self._events_outlived]
        values[censored] = mean[censored] + sigma * _normal_above((floors - mean[censored]) / sigma, rng)

        # The function is learned anew: all rows keep their order, and take the values of a simulated sample.
        simulated = mean + sigma * rng.standard_normal(len(values))
        values[values.argsort()] = np.sort(simulated)


RESPONSES: dict[str, Callable[[Outcome, int], Response]] = {
    "regression": Numbers,
    "classification": Classes,
    "survival": Survival,
}


def clipping_bound(residuals: np.ndarray) -> np.ndarray:
    """(..., 1): the size beyond which one of some (..., n) residuals is an outlier."""
    rank = int(_CLIP_QUANTILE * residuals.shape[-1])
    return _CLIP_MULTIPLE * np.partition(abs(residuals), rank, -1)[..., rank, None]


def is_mostly_one_value(y: np.ndarray) -> np.ndarray:
    """(outputs, 1), of an (outputs, n) y. The residuals of such an output must not be clipped."""
    at_median = y == np.median(y, 1, keepdims=True)
    return at_median.mean(1, keepdims=True) > _MOSTLY


def without_wild_values(y: Tensor) -> Tensor:
    """The (n, outputs) deviations of y from its median, clipped so that none swamps the variance."""
    y = rescaled(y)  # or a difference could overflow
    deviations = y - y.median(0).values
    sizes = deviations.abs().where(deviations != 0, np.nan)
    usual = sizes.nanquantile(_WILD_QUANTILE, 0, interpolation="lower").nan_to_num()
    return deviations.clamp(-_WILD_MULTIPLE * usual, _WILD_MULTIPLE * usual)


def _normal_above(bounds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normal draws given that each exceeds its bound, by inverting the upper tail."""
    from scipy.special import ndtr, ndtri

    tails = ndtr(-bounds) * rng.random(bounds.shape)
    # A tail too small for float64 gives the bound itself, which is then close to the truth.
    return np.maximum(-ndtri(tails.clip(1e-300)), bounds)
