"""Computed tomography with a parallel or a fan beam: from a scanner's counts to slices."""

from palmjax.ct.reading import read
from palmjax.ct.reconstruction import reconstruct
from palmjax.ct.scan import Scan

__all__ = ["Scan", "read", "reconstruct"]
