"""From a user's arguments to the problem that the step solves, and back. Nothing else changes units."""
