"""Fixed transforms, in which signals are sparse or are sampled."""
