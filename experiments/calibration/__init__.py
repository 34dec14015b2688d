"""Instruments that are not exactly as described."""
