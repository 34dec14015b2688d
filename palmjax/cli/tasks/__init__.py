"""The work behind the commands. It imports JAX, so a command loads it only once it has parsed its options."""
