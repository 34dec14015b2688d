"""Operators made of stored entries, of other operators, or of a user's own code."""
