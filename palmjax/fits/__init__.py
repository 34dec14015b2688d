"""Data fits: what is assumed about the noise. A solve minimises ``P(x) + F(Ax; b) / μ``."""

from palmjax.fits.base import Fit
from palmjax.fits.constraints import Ball, Exact
from palmjax.fits.poisson import Poisson
from palmjax.fits.robust import Absolute, Huber
from palmjax.fits.squares import Squares

__all__ = ["Absolute", "Ball", "Exact", "Fit", "Huber", "Poisson", "Squares"]
