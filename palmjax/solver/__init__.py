"""From a `Problem` to its `Solution`. Start reading at `run`."""
