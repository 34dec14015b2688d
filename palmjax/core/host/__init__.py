"""Running a traced function from the host, so that XLA compiles only its hot loops.

XLA spends 10 to 20 ms on each distinct operation, however small. Setting up a solve has hundreds, and NumPy
runs them all in less time than XLA compiles one.
"""
