"""Untuned reconstruction for simulated and real instruments."""
