"""Priors: what is assumed about the unknown."""
