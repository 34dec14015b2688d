"""Held-out error, and the choice of μ by it."""
