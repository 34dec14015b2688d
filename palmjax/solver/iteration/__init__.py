"""The three updates of PALM, the problem that they act on, and their scan."""
