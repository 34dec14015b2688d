"""Networks made of PALM steps, their learned proximal maps, and their training."""
