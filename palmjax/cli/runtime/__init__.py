"""What runs around any command: the terminal, folders of jobs, clusters, interrupts and the cache."""
