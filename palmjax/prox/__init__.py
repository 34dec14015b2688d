"""Convex functions by their proximal maps: what fits and priors are made of."""
