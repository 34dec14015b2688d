import finufft
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import palmjax as pj
from tests.helpers import normal, relative_error
from tests.mri.phantoms import direct_sum, fft, phantom, spokes


@pytest.mark.parametrize(
    ("shape", "tol"), [((33,), 1e-2), ((2,), 1e-4), ((20, 15), 1e-3), ((20, 15), 1e-5), ((6, 9, 8), 1e-4)]
)
def test_meets_its_tolerance_and_has_an_exact_adjoint(rng, shape, tol):
    points, x = (rng.random((7, 90, len(shape))) - 0.5) * shape, normal(rng, shape, np.complex64)
    A, y = pj.ops.NUFFT(points, shape, tol=tol), normal(rng, (7, 90), np.complex64)
    assert relative_error(A @ x, direct_sum(x, points)) < tol
    assert np.vdot(y, A @ x) == pytest.approx(
        np.vdot(A.H @ y, x), abs=1e-6 * float(np.linalg.norm(y) * np.linalg.norm(A @ x))
    )


def test_agrees_with_finufft_in_double_precision(rng, x64):
    shape = (24, 17, 10)  # with enough points for several chunks
    points, x = (rng.random((701, 3)) - 0.5) * shape, normal(rng, shape, complex)
    A, angles = pj.ops.NUFFT(points, shape, tol=1e-11), np.ascontiguousarray((2 * np.pi * points / shape).T)
    y = finufft.nufft3d2(*angles, x, eps=1e-14) / x.size**0.5
    assert relative_error(A @ x, y) < 1e-11
    assert relative_error(A.H @ y, finufft.nufft3d1(*angles, y, shape, eps=1e-14) / x.size**0.5) < 1e-11


def test_whole_numbers_give_the_centred_fft(rng):
    x = normal(rng, (8, 5), np.float32)
    assert (
        relative_error(pj.ops.NUFFT(np.moveaxis(np.indices((8, 5)), 0, -1) - [4, 2], (8, 5)) @ x, fft(x))
        < 1e-4
    )


def test_gradient_in_the_points_is_that_of_the_direct_sum(rng):
    x, y = normal(rng, (8, 7), np.complex64), normal(rng, 20, np.complex64)
    points = np.float32(
        np.concatenate([rng.uniform(-3, 3, (16, 2)), [[0, 0], [1, -2], [0.5, 0.25], [-4, 3]]])
    )
    pixels = (np.indices((8, 7)).reshape(2, -1).T - [4, 3]) / [8, 7]

    def loss(A):
        return jnp.sum(jnp.abs(A.H @ (A @ x - y)) ** 2)

    def exact(points):
        turns = jnp.matmul(points, pixels.T, precision="highest")
        return pj.ops.Matrix(jnp.exp(-2j * np.pi * turns) / 56**0.5) @ pj.ops.Reshape((8, 7), 56)

    found = jax.jit(jax.grad(lambda points: loss(pj.ops.NUFFT(points, (8, 7)))))(points)
    assert relative_error(found, jax.jit(jax.grad(lambda points: loss(exact(points))))(points)) < 3e-4


def test_density_speeds_the_solve_and_leaves_the_problem_alone(rng):
    points, image = spokes(12, 12), phantom((12, 12))
    A, matrix = (
        pj.ops.NUFFT(points, (12, 12), tol=1e-5),
        direct_sum(np.eye(144).reshape(144, 12, 12), points).reshape(144, -1).T,
    )
    np.testing.assert_allclose(
        A.whitening()[1].ravel() ** -2, (abs(matrix @ matrix.conj().T) ** 2).sum(1), rtol=0.02
    )
    b = matrix @ image.ravel() + 0.02 * normal(rng, 288, complex)
    ours = pj.solve(A, b.reshape(12, 24), mu=0.05)
    x, step = np.zeros(144, complex), 1 / np.linalg.norm(matrix, 2) ** 2
    for _ in range(5000):  # iterative soft thresholding, with no weights at all
        x = x - step * matrix.conj().T @ (matrix @ x - b)
        x *= np.maximum(1 - 0.05 * step / np.maximum(abs(x), 1e-30), 0)
    assert ours.objective == pytest.approx(abs(x).sum() + np.linalg.norm(matrix @ x - b) ** 2 / 0.1, rel=2e-4)
    assert ours.iterations < 400


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (np.zeros((5, 3)), {}, "one column for each axis"),
        ([[0, 9]], {}, "along axis 1 it reaches 9"),
        ([[0, np.nan]], {}, "NaN"),
        ([[0, 1j]], {}, "must be real"),
        ([[0, 1]], {"tol": 0}, "tol must lie"),
    ],
)
def test_bad_input(points, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pj.ops.NUFFT(points, (20, 8), **options)
