"""The policy of the search for μ: which value to try next, and which to take in the end.

It starts at a large μ, and walks to the least held-out error. A parabola through the last bracket gives μ.
Like the loop's policy, it touches only scalars. Each μ is the logarithm of its ratio to the first.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import safe_divide, select

_STRIDE = math.log(2.5)
_LONGEST_STRIDE = math.log(20)


class Trial(NamedTuple):
    log_mu: Array
    error: Array
    """The typical error of the held-out measurements; infinite until the trial has been made."""
    residual: Array
    """That of the others."""

    @property
    def is_made(self) -> Array:
        return jnp.isfinite(self.error)

    @property
    def score(self) -> Array:
        """The error, less a small reward for smoothing, which decides where the error hardly depends on μ.

        Held-out pixels are filled in equally well from noisy neighbours and from denoised ones, so the error
        alone would leave noise in the pixels that were fitted. And among equals, a larger μ converges sooner.
        """
        reward = 0.06 * jnp.minimum(safe_divide(self.residual, self.error), 0.6) + 0.001 * self.log_mu
        return jnp.where(self.is_made, self.error * (1 - reward), math.inf)


class Bracket(NamedTuple):
    """The best trial so far, and its neighbours in μ."""

    below: Trial
    best: Trial
    above: Trial

    @classmethod
    def empty(cls, zero: Array) -> "Bracket":
        return cls(*[Trial(zero + math.inf, zero + math.inf, zero)] * 3)

    def with_trial(self, trial: Trial) -> tuple["Bracket", Array]:
        """The new bracket, and whether ``trial`` is its best."""
        below, best, above = self
        is_lower, untried = trial.log_mu < best.log_mu, trial._replace(error=trial.error + math.inf)
        # Where μ is so large that x no longer depends on it, a tie must lead down.
        improves = (trial.score < best.score) | (is_lower & (trial.error == best.error))
        if_better = select(is_lower, Bracket(untried, trial, best), Bracket(best, trial, above))
        if_worse = select(is_lower, Bracket(trial, best, above), Bracket(below, best, trial))
        return select(improves, if_better, if_worse), improves

    def next_log_mu(self, log_estimate: Array) -> Array:
        """Down until the error rises, in long strides while far above the estimate; then up, if need be.

        It is NaN once the search is over.
        """
        below, best, above = self
        height = best.log_mu - log_estimate

        def is_near(neighbour: Trial) -> Array:
            return neighbour.is_made & (jnp.abs(neighbour.log_mu - best.log_mu) < 1.6 * _STRIDE)

        is_steep = above.is_made & (best.error < 0.6 * above.error)  # as it stays for data without noise
        stride = jnp.clip(jnp.maximum(height, 2 * _STRIDE * is_steep), _STRIDE, _LONGEST_STRIDE)
        down = best.log_mu - jnp.where(below.is_made, _STRIDE, stride)
        up = jnp.where(is_near(above), math.nan, best.log_mu + _STRIDE)
        # Far below the estimate, a gain is only the fitting of errors that neighbouring measurements share.
        # That holds sooner where noise dominates both errors than where the data is nearly interpolated.
        floor = log_estimate + jnp.log(jnp.maximum(safe_divide(best.residual, best.error) / 6, 0.01))
        has_bottomed = (best.log_mu < floor + _STRIDE / 2) & above.is_made
        is_far_below = (height < -_STRIDE / 2) & ~above.is_made & ~below.is_made
        onward = jnp.where(
            is_near(below), up, jnp.maximum(down, jnp.minimum(floor, best.log_mu - _STRIDE / 2))
        )
        return jnp.where(
            has_bottomed, math.nan, jnp.where(is_far_below, jnp.maximum(log_estimate, up), onward)
        )

    def vertex(self) -> Array:
        """The bottom of the parabola; or the best trial, if it lacks a neighbour."""
        below, best, above = self
        left, right = best.log_mu - below.log_mu, above.log_mu - best.log_mu
        rise_left, rise_right = (safe_divide(side.score, best.score, 1) - 1 for side in (below, above))
        shift = safe_divide(
            right**2 * rise_left - left**2 * rise_right, 2 * (right * rise_left + left * rise_right)
        )
        return jnp.where(jnp.isfinite(best.log_mu), best.log_mu, 0) + jnp.where(jnp.isfinite(shift), shift, 0)
