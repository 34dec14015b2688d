"""The entry points for a general signal: `solve`, `palm`, and the routines built on them."""
