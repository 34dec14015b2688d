"""Unrolled PALM networks: what they compute, how they are stored, and how they are trained."""
