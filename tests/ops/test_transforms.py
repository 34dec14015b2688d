"""Each operator against NumPy, SciPy or PyWavelets."""

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.linalg
import scipy.ndimage
from numpy.testing import assert_allclose

from palmjax import ops
from palmjax.ops.transforms.fourier import PartialHartley
from tests.helpers import normal

pytestmark = pytest.mark.usefixtures("x64")


def check(A, x, expected, rng):
    """The values, the adjoint, and what the operator claims of itself."""
    Ax = np.asarray(A @ x)
    assert_allclose(Ax, expected, atol=1e-9)
    y = normal(rng, A.out_shape, Ax.dtype)
    back = np.asarray(A.H @ y)
    assert np.vdot(Ax, y) == pytest.approx(np.vdot(x, back), abs=1e-9 * x.size)
    if A.orthonormal_columns:
        assert_allclose(A.H @ Ax, x, atol=1e-9)
    if A.orthonormal_rows:
        assert_allclose(A @ back, y, atol=1e-9)


@pytest.mark.parametrize(("shape", "axes"), [((7,), None), ((4, 5), 0), ((2, 3, 2, 3), None)])
def test_fft(shape, axes, rng):
    x = normal(rng, shape, complex)
    check(ops.FFT(shape, axes), x, scipy.fft.fftn(x, axes=axes, norm="ortho"), rng)


@pytest.mark.parametrize(
    ("shape", "axes", "dtype"),
    [((1,), None, float), ((12, 7), None, complex), ((301,), None, complex), ((258, 3), 0, float),
     ((2, 257, 300), None, float), ((66, 65, 67), None, float), ((4096,), None, float),
     ((1, 2070, 1), None, complex), ((2049,), None, float)],
)  # fmt: skip
def test_dct(shape, axes, dtype, rng):
    x = normal(rng, shape, dtype)
    check(ops.DCT(shape, axes), x, scipy.fft.dctn(x, axes=axes, norm="ortho"), rng)


@pytest.mark.parametrize(("shape", "dtype"), [((1,), float), ((2048,), float), ((4, 64), complex)])
def test_hadamard(shape, dtype, rng):
    x = normal(rng, shape, dtype)
    expected = scipy.linalg.hadamard(x.size) @ x.ravel() / np.sqrt(x.size)
    check(ops.Hadamard(shape), x, expected.reshape(shape), rng)


def test_hadamard_says_what_it_needs():
    with pytest.raises(ValueError, match=r"powers of two.*has 12; pad that axis to 16"):
        ops.Hadamard((8, 12))


@pytest.mark.parametrize("shape", [(6, 8), (5, 7), (1, 9), (9, 1), (3, 4, 6)])
def test_partial_hartley(shape, rng):
    x = normal(rng, shape)
    spectrum = np.fft.fft2(x, norm="ortho")
    indices = rng.permutation(x.size)[: x.size * 3 // 4]
    check(PartialHartley(indices, shape), x, (spectrum.real - spectrum.imag).ravel()[indices], rng)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    ("shape", "name", "levels"),
    [((256,), "haar", 3), ((16,), "db10", 4), ((296,), "db3", 2), ((256,), "db38", 1), ((128, 144), "db4", 2),
     ((160, 8), "sym5", 2), ((8, 96, 12), "db2", 2), ((128,), "coif1", 2), ((128, 16), "bior4.4", 2)],
)  # fmt: skip
def test_wavelet_matches_pywavelets(shape, name, levels, rng):
    x = normal(rng, shape)
    expected, _ = pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels))
    W = ops.Wavelet(shape, name, levels)
    assert W.orthonormal_columns == pywt.Wavelet(name).orthogonal
    check(W, x, expected, rng)


@pytest.mark.parametrize("shape", [(128, 127), (1, 300), (3, 5, 7)])
def test_wavelet_is_orthonormal_at_any_size(shape, rng):
    W, x = ops.Wavelet(shape, "db4", 3), normal(rng, shape, complex)
    assert np.linalg.norm(W @ x) == pytest.approx(np.linalg.norm(x))
    assert_allclose(W.H @ (W @ x), x, atol=1e-10)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("length", "name", "levels"), [(500, "db4", 4), (67, "db2", 4), (262, "db10", 2), (1000, "sym8", 4)]
)
def test_wavelet_keeps_the_odd_sample_of_a_low_band(length, name, levels, rng):
    def by_pywavelets(x, levels):
        if not levels:
            return x
        even = len(x) // 2 * 2
        low, high = pywt.dwt(x[:even], name, "periodization")
        return np.concatenate([by_pywavelets(np.append(low, x[even:]), levels - 1), high])

    x = normal(rng, (length,))
    check(ops.Wavelet(length, name, levels), x, by_pywavelets(x, levels), rng)


def test_wavelet_bands():
    assert ops.Wavelet(8, "haar", 2).bands().tolist() == [0, 0, 1, 1, 2, 2, 2, 2]
    with pytest.raises(ValueError, match="unknown wavelet 'db'"):
        ops.Wavelet(8, "db")


@pytest.mark.parametrize("shape", [(5,), (1, 4), (3, 4, 2)])
def test_finite_difference(shape, rng):
    x, D = normal(rng, shape), ops.FiniteDifference(shape)
    expected = [np.diff(x, axis=axis, append=np.take(x, [-1], axis)) for axis in range(x.ndim)]
    check(D, x, expected, rng)
    assert D.norm_bound() == pytest.approx(np.linalg.norm(D.to_dense(), 2))


@pytest.mark.parametrize("mode", ["wrap", "constant"])
@pytest.mark.parametrize(("taps", "shape", "dtype"), [((4,), (9,), complex), ((3, 2), (6, 7, 3), float)])
def test_convolution(taps, shape, dtype, mode, rng):
    kernel, x = normal(rng, taps, dtype), normal(rng, shape, dtype)
    expected = scipy.ndimage.convolve(x, kernel.reshape(taps + (1,) * (x.ndim - kernel.ndim)), mode=mode)
    A = ops.Convolution(kernel, shape, mode)
    check(A, x, expected, rng)
    true_norm = np.linalg.norm(A.to_dense(), 2)
    assert A.norm_bound() == pytest.approx(true_norm) if mode == "wrap" else A.norm_bound() >= true_norm


@pytest.mark.parametrize(("matrix_type", "x_type"), [(float, float), (float, complex), (complex, complex)])
def test_matrix(matrix_type, x_type, rng):
    M, x = normal(rng, (4, 6), matrix_type), normal(rng, 6, x_type)
    check(ops.Matrix(M), x, M @ x, rng)


def test_blockwise_pads_and_flattens_row_by_row(rng):
    M, x = normal(rng, (4, 9)), normal(rng, (5, 7, 2))
    padded = np.pad(x, [(0, 1), (0, 2), (0, 0)])
    expected = [[(M @ padded[i : i + 3, j : j + 3].reshape(9, 2)).T for j in (0, 3, 6)] for i in (0, 3)]
    check(ops.Blockwise(M, x.shape), x, expected, rng)


def test_pointwise(rng):
    x, d = normal(rng, (4, 5), complex), normal(rng, (3, 4, 5), complex)
    mask, order = rng.random((4, 5)) < 0.5, rng.permutation(20).reshape(4, 5)
    check(ops.Diagonal(d[0]), x, d[0] * x, rng)
    check(ops.Diagonal(d, x.shape), x, d * x, rng)
    check(ops.Diagonal(mask), x, mask * x, rng)
    check(ops.Select(mask), x, x[mask], rng)
    check(ops.Permutation(order), x, x.ravel()[order], rng)
    assert ops.Diagonal(d, x.shape).norm_bound() == pytest.approx(np.linalg.norm(d, axis=0).max())


@pytest.mark.parametrize("ensemble", [ops.Gaussian, ops.Bernoulli])
def test_ensembles_have_unit_columns_and_follow_their_seed(ensemble):
    M = np.asarray(ensemble(200, 300, seed=1).matrix)
    assert np.mean(np.sum(M**2, axis=0)) == pytest.approx(1, abs=0.02)
    assert abs(M.mean()) < 1e-3
    assert np.array_equal(M, ensemble(200, 300, seed=1).matrix)
    assert not np.array_equal(M, ensemble(200, 300, seed=2).matrix)


@pytest.mark.parametrize(
    "A",
    [ops.FFT(8), ops.DCT(8), ops.DCT(300), ops.DCT(2048), ops.Hadamard(8), ops.Wavelet(128),
     ops.FiniteDifference(8), 2 * ops.Diagonal([True, False]), PartialHartley([1, 2], (2, 2))],
    ids=lambda A: type(A).__name__,
)  # fmt: skip
def test_single_precision_stays_single(A):
    assert (A.H @ (A @ np.ones(A.in_shape, np.float32))).real.dtype == np.float32
