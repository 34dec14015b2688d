"""The interface of a data fit."""

from abc import abstractmethod
from typing import Self

import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import dot
from palmjax.core.checks import check_broadcasts
from palmjax.core.pytree import Pytree
from palmjax.core.types import Scalar
from palmjax.fits.misfit import Misfit
from palmjax.ops.base import Recipe
from palmjax.prox.terms import CLOSED_FORM, Knowledge


class Fit(Pytree):
    """A convex charge ``F(z; b)`` for predicting ``z = Ax`` where ``b`` was measured.

    It is usually the negative log-likelihood of the noise. A subclass declares its parameters as fields, and
    owes only `prox`. What it leaves out is unknown: without `value` and `conjugate`, a solve stops on the
    optimality residuals and reports no gap. `palmjax.testing.check_fit` tests what it defines.

    >>> import palmjax as pj
    >>> class Quadratic(pj.fits.Fit):
    ...     def prox(self, v, t, b):
    ...         return (v + t * b) / (1 + t)
    >>> pj.solve([[1.0]], [3.0], mu=1, fit=Quadratic()).x.round(2).tolist()
    [2.0]
    """

    @abstractmethod
    def prox(self, v: Array, t: Scalar, b: Array) -> Array:
        """``argmin F(z; b) + ‖z − v‖² / (2t)``."""

    def value(self, z: Array, b: Array) -> Scalar:
        """``F(z; b)``. For a constraint, give the finite part."""
        raise NotImplementedError

    def conjugate(self, u: Array, b: Array) -> Scalar:
        """``sup Re⟨u, z⟩ − F(z; b)``, for a ``u`` at which that is finite."""
        raise NotImplementedError

    def gauge(self, u: Array, b: Array) -> Scalar:
        """The least ``ρ`` for which the conjugate is finite at ``u / ρ``; zero if it is finite everywhere.

        Without it, a solve must meet its tolerance in the residuals as well as in the gap.
        """
        raise NotImplementedError

    @property
    def entrywise(self) -> bool:
        """Whether it is a sum over single measurements, and `prox` takes one ``t`` for each."""
        return False

    @property
    def is_constraint(self) -> bool:
        """Whether it only allows or forbids, so that there is no μ to give."""
        return False

    @property
    def _radius(self) -> Array | None:
        """``δ``, if it is the constraint ``‖Ax − b‖₂ ≤ δ``."""
        return None

    def checked(self, b: Array) -> Self:
        """Refuse data that it cannot describe, and return itself, with any arrays shaped to suit ``b``."""
        return self

    @property
    def allows_zero_mu(self) -> bool:
        # Whether its misfit can be divided by μ = 0, to make a constraint.
        return False

    def knows(self, method: Knowledge) -> bool:
        # Whether that optional method is defined.
        return getattr(type(self), method, None) is not getattr(Fit, method, None)

    def misfit(self, b: Array) -> Misfit:
        # The same function, of the residual.
        return _OfPredictions(self, b)

    def recipe(self) -> Recipe | None:
        # What a file needs to build it again, if it can be stored.
        return None


class _OfPredictions(Misfit):
    """``F(b − r; b)``, less its least value: a constant in the objective would loosen a relative gap."""

    fit: Fit
    b: Array

    def knows(self, method: Knowledge) -> bool:
        return method in CLOSED_FORM and self.fit.knows(method)

    @property
    def entrywise(self) -> bool:
        return self.fit.entrywise

    def _least(self) -> Scalar:
        if not self.knows("conjugate"):
            return 0.0
        least = -self.fit.conjugate(jnp.zeros_like(self.b), self.b)
        return jnp.where(jnp.isfinite(least), least, 0)

    def prox(self, v: Array, t: Scalar) -> Array:
        z = jnp.asarray(self.fit.prox(self.b - v, t, self.b))
        if z.shape != v.shape:
            raise ValueError(f"the fit's prox must keep the shape {v.shape}, but returns {z.shape}")
        return self.b - z.astype(v.dtype)

    def value(self, r: Array) -> Scalar:
        # An iterate may lie outside the domain, where a logarithm gives NaN for infinity.
        value = jnp.real(self.fit.value(self.b - r, self.b)) - self._least()
        return jnp.where(jnp.isnan(value), jnp.inf, value).astype(r.real.dtype)

    def conjugate(self, u: Array) -> Scalar:
        value = jnp.real(self.fit.conjugate(-u, self.b)) + dot(u, self.b) + self._least()
        return jnp.where(jnp.isnan(value), jnp.inf, value).astype(u.real.dtype)

    def gauge(self, u: Array) -> Scalar:
        return self.fit.gauge(-u, self.b)


class ResidualFit(Fit):
    """A fit that is written as its `Misfit`, which keeps the digits of a small residual beside large data."""

    @abstractmethod
    def misfit(self, b: Array) -> Misfit: ...

    def prox(self, v: Array, t: Scalar, b: Array) -> Array:
        return b - self.misfit(b).prox(b - v, t)

    def value(self, z: Array, b: Array) -> Scalar:
        return self.misfit(b).value(b - z)

    def conjugate(self, u: Array, b: Array) -> Scalar:
        return dot(u, b) + self.misfit(b).conjugate(-u)

    def gauge(self, u: Array, b: Array) -> Scalar:
        return self.misfit(b).gauge(-u)


class OnlyRows(ResidualFit):
    """A fit that ignores all but the ``kept`` measurements."""

    fit: Fit
    kept: Array

    def misfit(self, b: Array) -> Misfit:
        return self.fit.misfit(b).only(self.kept)


def per_measurement(values: Array, b: Array, name: str) -> Array:
    """One value for each measurement, or fewer that broadcast. A column or a row stands for the vector."""
    if values.size == b.size and (values.ndim == 1 or values.squeeze().shape == b.squeeze().shape):
        return values.reshape(b.shape)
    check_broadcasts(values, b.shape, name)
    return values.reshape((1,) * (b.ndim - values.ndim) + values.shape)
