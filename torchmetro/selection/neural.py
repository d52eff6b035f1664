"""Importance to a network trained on columns and knockoffs together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from ..data.checks import non_negative
from .importance import resolve_importance
from .outcome import Task, check_task
from .statistic import Design, TaskStatistic, difference
from .training import Loss, Schedule, TrainingData, check_widths, perceptron, prepare

_GROUP_LASSO, _DECAY = 1.5, 0.075


class NeuralStatistic(TaskStatistic):
    """W = importance of a column - importance of its knockoff, to a network trained on [X, Xk].

    Args:
        model: `model(inputs, outputs)` builds a fresh `nn.Module`; by default a ReLU perceptron.
        importance: "gradients", "integrated_gradients", "swaps", a Captum attribution class, or a function of
            (network, inputs, targets) that returns importances or per-row attributions.
        loss: `loss(predictions, targets)`; by default squared error or cross-entropy. With your own loss, a
            numeric y keeps its units.
        train: `train(network, inputs, targets, loss)` trains in place, instead of the built-in loop.
        task: "regression" or "classification"; by default guessed from y.
        hidden: The widths of the default perceptron's hidden layers.
        penalty: Scales a group lasso on each input's weights in the first linear layer, and weight decay in
            the other linear layers.
        steps, batch_size, learning_rate: For the built-in loop, which uses Adam.
    """

    def __init__(
        self,
        model: Callable[[int, int], nn.Module] | None = None,
        *,
        importance: Any = "gradients",
        loss: Loss | None = None,
        train: Callable[[nn.Module, Tensor, Tensor, Loss], Any] | None = None,
        task: Task | None = None,
        hidden: Sequence[int] = (64, 32),
        penalty: float = 1.0,
        steps: int = 600,
        batch_size: int = 256,
        learning_rate: float = 0.01,
    ) -> None:
        if isinstance(model, nn.Module):
            raise TypeError(
                "model must build a fresh module for each fit, not be one. Pass a function such as "
                "lambda inputs, outputs: nn.Linear(inputs, outputs)."
            )
        for name, function in (("model", model), ("loss", loss), ("train", train)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function, not {function!r}.")
        resolve_importance(importance)
        self.model, self.importance, self.loss, self.train = model, importance, loss, train
        self.task, self.hidden = check_task(task), check_widths(hidden)
        self.penalty = non_negative("penalty", penalty)
        self._schedule = Schedule(steps, batch_size, learning_rate)

    def contrast(self, design: Design) -> Tensor:
        data = prepare(design, self.task, self.loss)
        network = self._build(data.inputs.shape[1], data.outputs).to(data.inputs.device)
        data = data.like(network)
        if self.train is None:
            self._schedule.run(network, data, self._penalty(network, data))
        else:
            trained = self.train(network, data.inputs, data.targets, data.loss)
            network = trained if isinstance(trained, nn.Module) else network
        return difference(resolve_importance(self.importance)(network.eval(), data))

    def _build(self, inputs: int, outputs: int) -> nn.Module:
        if self.model is None:
            return perceptron((inputs, *self.hidden, outputs), nn.ReLU)
        network = self.model(inputs, outputs)
        if not isinstance(network, nn.Module):
            raise TypeError(f"model(inputs, outputs) must return an nn.Module, not {type(network).__name__}.")
        return network

    def _penalty(self, network: nn.Module, data: TrainingData) -> Callable[[], Tensor | float]:
        n, count = data.inputs.shape
        layers = [layer for layer in network.modules() if isinstance(layer, nn.Linear)]
        if not layers or layers[0].in_features != count:
            return lambda: 0.0
        # Chance correlations with y shrink as 1 / sqrt(n), and so does the penalty that holds them off.
        strength = self.penalty / n**0.5
        return lambda: (
            strength
            * (
                _GROUP_LASSO * layers[0].weight.square().sum(0).add(1e-12).sqrt().sum()
                + _DECAY * sum(layer.weight.square().sum() for layer in layers[1:])
            )
        )
