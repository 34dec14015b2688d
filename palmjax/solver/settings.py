"""When a solve stops."""

from jax import Array

from palmjax.core.pytree import Pytree, static
from palmjax.core.types import Flag, Scalar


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
