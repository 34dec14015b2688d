"""Computed tomography with a parallel beam: from a scanner's counts to slices."""
