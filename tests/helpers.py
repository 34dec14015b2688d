"""Random inputs and measures that several test files share."""

from contextlib import contextmanager

import jax
import numpy as np

from palmjax.core.host import units


def normal(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.issubdtype(dtype, np.complexfloating):
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def sparse_problem(rng, m=50, n=128, k=8, dtype=float):
    """A Gaussian matrix, a signal with k non-zeros, and its measurements."""
    A, x = normal(rng, (m, n), dtype) / m**0.5, np.zeros(n, dtype)
    x[rng.choice(n, k, replace=False)] = normal(rng, k, dtype)
    return A, x, A @ x


def relative_error(x, reference):
    x, reference = np.asarray(x, complex), np.asarray(reference, complex)
    assert x.shape == reference.shape
    return np.linalg.norm(x - reference) / np.linalg.norm(reference)


@contextmanager
def compilations():
    """The names of the programs that XLA compiles within."""
    units._frugal()  # It tries out its options once in a process, on an empty program.
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
