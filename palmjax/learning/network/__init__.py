"""Networks made of PALM steps, and their learned proximal maps."""
