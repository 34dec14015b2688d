"""One module for each command: it declares the options, calls a task, and prints the result."""
