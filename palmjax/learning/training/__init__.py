"""The public functions that train a network, and the loop, losses and optimiser that they share."""
