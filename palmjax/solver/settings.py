"""When a solve stops."""

from typing import Self

from jax import Array

from palmjax.core.pytree import Pytree, static
from palmjax.core.types import Flag, Scalar

DERIVATIVE_TOL, DERIVATIVE_STEPS = 1e-4, 10_000
"""A derivative depends on which entries or edges vanish, and that settles much later than an image does."""


class DefaultTol(float):
    """Marks a ``tol`` that the user did not set, and that a derivative may therefore tighten."""


class DefaultSteps(int):
    """Likewise for a ``max_iter``, which it may raise."""


class Settings(Pytree):
    """The limits of a solve."""

    tol: Scalar
    max_iter: Array | int
    wrong_adjoint: Flag = False
    """Whether a user's operator failed the dot test, which ends the solve at its first check."""
    every: int = static(default=10)
    """The steps between checks."""
    recorded: int = static(default=0)
    """How many checks the history has room for."""
    for_derivative: tuple[Scalar, Array | int] | None = None
    """The ``tol`` and ``max_iter`` of a solve that is differentiated, if they are others."""
    is_differentiated: bool = static(default=False)

    def final(self) -> Self:
        """Those of the solve that gives the result. Trials keep theirs, so a derivative sees the same μ."""
        if not self.is_differentiated or self.for_derivative is None:
            return self
        return self.replace(tol=self.for_derivative[0], max_iter=self.for_derivative[1])
