"""Models of instruments."""
