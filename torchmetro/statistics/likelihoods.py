"""The logistic and Cox likelihoods of a linear predictor, with some rows held out."""

import numpy as np

_LEAST_WEIGHT = 1e-5


class Likelihood:
    rough: float  # a relative fall in the loss that no longer matters to cross-validation

    def __init__(self, y: np.ndarray, fold: slice) -> None:
        self._y, self.training = y, np.ones(len(y))
        self.training[fold] = 0
        self._share = self.training / self.training.sum()

    def start(self) -> np.ndarray:
        """The predictor that uses no feature."""
        raise NotImplementedError

    def loss(self, predictor: np.ndarray) -> float:
        """The negative log-likelihood per training row."""
        raise NotImplementedError

    def derivatives(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The negative gradient of `loss`, and a positive diagonal for its Hessian."""
        raise NotImplementedError

    def hessian(self, predictor: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """(k, k): the Hessian of `loss` in the coefficients of some (k, n) vectors."""
        _, diagonal = self.derivatives(predictor)
        return (vectors * diagonal) @ vectors.T

    def held_out_loss(self, predictor: np.ndarray) -> float:
        raise NotImplementedError


class Logistic(Likelihood):
    rough = 3e-3

    def start(self) -> np.ndarray:
        ones, zeros = self.training @ self._y, self.training @ (1 - self._y)
        return np.full(len(self._y), np.log((ones + 0.5) / (zeros + 0.5)))

    def loss(self, predictor: np.ndarray) -> float:
        return float(self._share @ self._losses(predictor))

    def derivatives(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        probability = 0.5 + 0.5 * np.tanh(predictor / 2)
        variance = np.maximum(probability * (1 - probability), _LEAST_WEIGHT)
        return self._share * (self._y - probability), self._share * variance

    def held_out_loss(self, predictor: np.ndarray) -> float:
        return float((1 - self.training) @ self._losses(predictor))

    def _losses(self, logits: np.ndarray) -> np.ndarray:
        return np.log1p(np.exp(-np.abs(logits))) + np.maximum(logits, 0) - self._y * logits


class Cox(Likelihood):
    """The partial likelihood of (n, 2) times and events, with Breslow's rule for ties."""

    rough = 3e-4  # most of this loss is a constant

    def __init__(self, y: np.ndarray, fold: slice) -> None:
        super().__init__(y[:, 1], fold)
        self._ranks = np.unique(y[:, 0], return_inverse=True)[1]

    def start(self) -> np.ndarray:
        return np.zeros(len(self._y))

    def loss(self, predictor: np.ndarray) -> float:
        return self._total(predictor, self.training) / self.training.sum()

    def derivatives(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hazards, at_risk = self._risks(predictor, self.training)
        expected = (
            hazards * (np.bincount(self._ranks, self.training * self._y) / at_risk).cumsum()[self._ranks]
        )
        return self._share * (self._y - expected), self._share * np.maximum(expected, _LEAST_WEIGHT)

    def hessian(self, predictor: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Each event adds the covariance of the vectors over its risk set, so their mean there comes off."""
        hazards, at_risk = self._risks(predictor, self.training)
        sums = np.array([np.bincount(self._ranks, self.training * hazards * vector) for vector in vectors])
        means = sums[:, ::-1].cumsum(1)[:, ::-1] / at_risk
        events = np.bincount(self._ranks, self._share * self._y)
        return super().hessian(predictor, vectors) - (means * events) @ means.T

    def held_out_loss(self, predictor: np.ndarray) -> float:
        # Verweij and van Houwelingen's difference, since a fold's own risk sets may be tiny.
        return self._total(predictor, np.ones(len(predictor))) - self._total(predictor, self.training)

    def _risks(self, predictor: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's relative hazard, and their sum over the rows at risk at each distinct time."""
        hazards = np.exp(np.maximum(predictor - predictor.max(), -300))
        return hazards, np.bincount(self._ranks, rows * hazards)[::-1].cumsum()[::-1] + 1e-200

    def _total(self, predictor: np.ndarray, rows: np.ndarray) -> float:
        hazards, at_risk = self._risks(predictor, rows)
        return float((rows * self._y) @ np.log(at_risk[self._ranks] / hazards))
