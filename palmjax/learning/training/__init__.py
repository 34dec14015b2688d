"""Training unrolled networks: the examples, the loop, the optimiser and the history."""
