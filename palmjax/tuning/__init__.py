"""The choice of μ from the data."""
