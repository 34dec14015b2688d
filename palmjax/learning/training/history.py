"""The record of a training run, and its plot."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SYMBOLS = {"beta": "β", "tau": "τ", "gamma": "γ", "mu": "μ"}


class History(NamedTuple):
    """How training went. Losses are in decibels, unless the loss was the user's own."""

    loss: np.ndarray
    """The training loss at each step; NaN where the step was skipped."""
    checked: np.ndarray
    """The steps after which the network was validated, starting with 0."""
    validation: np.ndarray
    """The validation loss at each of those."""
    schedules: dict[str, np.ndarray]
    """The schedules of the best network."""
    examples: int | None = None
    """How many images or sets of measurements could be read, with those held out. None after `train`."""

    @property
    def best_step(self) -> int:
        """The step at which validation was best: that of the network returned."""
        return int(self.checked[np.nanargmin(self.validation)])

    @property
    def best_loss(self) -> float:
        """The validation loss there."""
        return float(np.nanmin(self.validation))

    @property
    def skipped(self) -> int:
        """How many steps were skipped because their loss or update was not finite."""
        return int(np.isnan(self.loss).sum())

    def plot(self) -> "Figure":
        """A Matplotlib figure of the losses and of the learned schedules."""
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        figure = Figure(figsize=(9, 3.4), layout="constrained")
        losses, schedules = figure.subplots(1, 2)
        run = max(1, len(self.loss) // 200)
        means = np.ma.masked_invalid(self.loss[: len(self.loss) // run * run]).reshape(-1, run).mean(axis=1)
        losses.plot(run * (np.arange(len(means)) + 0.5), means, color="0.7", label="training")
        losses.plot(self.checked, self.validation, label="validation")
        losses.plot(self.best_step, self.best_loss, "ko", label="best")
        losses.set(xlabel="step", ylabel="loss", title="Training")
        for name, values in self.schedules.items():
            schedules.semilogy(np.arange(1, len(values) + 1), values, ".-", label=SYMBOLS[name])
        schedules.set(xlabel="layer", title="Learned schedules")
        schedules.xaxis.set_major_locator(MaxNLocator(integer=True))
        for axes in (losses, schedules):
            axes.legend(frameon=False)
        return figure
