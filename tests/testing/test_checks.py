"""Every part that ships passes its check, and a part with any one mistake fails it, by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import palmjax as pj
from palmjax import fits, ops
from palmjax.mri.priors import named_prior
from palmjax.ops.algebra.pointwise import Crop
from palmjax.ops.algebra.stacks import Blend
from palmjax.ops.physics.coils import Readouts, Sensitivities
from palmjax.ops.physics.schemes import SCHEMES
from palmjax.ops.transforms.colour import StressChroma
from palmjax.priors.constraints import Domain, Range
from palmjax.prox.split import Split
from palmjax.prox.terms import Term
from palmjax.testing import check_fit, check_operator, check_prior
from tests.helpers import normal

RNG = np.random.default_rng(0)
SHAPE = (8, 8)
M, C = normal(RNG, (8, 8), np.float32), normal(RNG, (8, 8), np.complex64)
COUNTS = RNG.poisson(np.geomspace(0.3, 30, 64)).reshape(SHAPE).astype(np.float32)

OPERATORS = {
    "Matrix": lambda: ops.Matrix(C),
    "Gaussian": lambda: ops.Gaussian(8, 8),
    "Bernoulli": lambda: ops.Bernoulli(8, 8),
    "sparse": lambda: scipy.sparse.csr_array(M * (M > 0)),
    "callback": lambda: aslinearoperator(M),
    "Function": lambda: ops.Function(lambda x: M @ x, 8),
    "Blockwise": lambda: ops.Blockwise(M[:3, :4], SHAPE),
    "Diagonal": lambda: ops.Diagonal(C),
    "Select": lambda: ops.Select(M > 0),
    "Permutation": lambda: ops.Permutation(np.argsort(M, None).reshape(SHAPE)),
    "Identity": lambda: ops.Identity(SHAPE),
    "Columns": lambda: ops.Columns(ops.DCT(8), 3),
    "Reshape": lambda: ops.Reshape(SHAPE, 64),
    "Real": lambda: ops.Diagonal(C) @ ops.Real(SHAPE),
    "FFT": lambda: ops.FFT(SHAPE),
    "DCT": lambda: ops.DCT(SHAPE),
    "Hadamard": lambda: ops.Hadamard(SHAPE),
    "Wavelet": lambda: ops.Wavelet(SHAPE, "db2", 1),
    "FiniteDifference": lambda: ops.FiniteDifference(SHAPE),
    "Convolution": lambda: ops.Convolution(M[:3, :2], SHAPE),
    "valid convolution": lambda: ops.Convolution(C[:3, :2], SHAPE, "valid"),
    "Radon": lambda: ops.Radon(SHAPE, [0.1, 1, 2, 3]),
    "NUFFT": lambda: ops.NUFFT(M.reshape(32, 2), SHAPE),
    "readouts": lambda: (
        Readouts(M.reshape(2, 16, 2), M[:4].reshape(2, 16) > -1, 2, SHAPE)
        @ Sensitivities(np.stack([[C, M], [C.T, M.T]])[None], 2)
    ),
    "hstack": lambda: ops.hstack([M, 2 * ops.DCT(8)]),
    "distribute": lambda: ops.distribute([ops.Diagonal([1.0, 2.0]), ops.Diagonal([3.0, -1.0])]),
    "vstack": lambda: ops.vstack([ops.DCT(8), ops.Identity(8) + ops.Hadamard(8)]),
    "coils": lambda: pj.mri.operator(M > 0, np.stack([C, C.T])),
    "channels": lambda: pj.ops.Convolution([[1, 4], [2, 0], [3, -1]], (9, 2), "valid", per_channel=True),
    "crop": lambda: Crop((6, 5), (3, 5)),
    "colour": lambda: StressChroma((3, 8, 8), (3, 8, 8)) @ Blend((0.6, -0.8), (3, 8, 8)),
} | {name: lambda name=name: pj.sense(np.ones((32, 32)), 0.1, scheme=name).operator for name in SCHEMES}

FITS = {
    "Exact": fits.Exact(),
    "Ball": fits.Ball(2.0),
    "Absolute": fits.Absolute(),
    "Squares": fits.Squares(),
    "Squares with weights": fits.Squares(M.clip(0)),
    "Squares with an offset": fits.Squares(M.clip(0), offset=True),
    "Huber": fits.Huber(1.5),
    "Poisson": fits.Poisson(),
    "Poisson with a background": fits.Poisson(abs(M)),
}

PRIORS = {
    "L1": lambda: pj.L1(abs(M)),
    "L1 in a basis": lambda: 2 * pj.L1(basis=ops.DCT(SHAPE)),
    "L1 non-negative": lambda: pj.L1(nonneg=True),
    "L1 within bounds": lambda: pj.L1(bounds=(0.1, 2)),
    "GroupL1": lambda: pj.GroupL1(),
    "TV": lambda: pj.TV((0, 1), weights=abs(M), spacing=(2, 0.5)),
    "Prox": lambda: pj.Prox(lambda v, t: v / (1 + t), lambda x: (x**2).sum() / 2),
    "Parts": lambda: pj.Parts((pj.L1(nonneg=True), 32), (pj.GroupL1(), (4, 8))),
    "LowRank": lambda: 2 * pj.LowRank(patch=3),
    "Range": lambda: Range(jnp.asarray(-1.0), jnp.asarray(jnp.inf)),
    "Domain": lambda: Domain(M > 0, False) + named_prior("wavelet", SHAPE),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_our_operators_pass(name):
    assert check_operator(OPERATORS[name]()) is None


@pytest.mark.parametrize("name", FITS)
def test_our_fits_pass(name):
    assert check_fit(FITS[name], COUNTS) is None
    if "Poisson" not in name:
        assert check_fit(FITS[name], C) is None


@pytest.mark.parametrize("name", PRIORS)
def test_our_priors_pass(name):
    assert check_prior(PRIORS[name](), SHAPE) is None


def test_nothing_public_is_left_out():
    functions = {"Operator", "as_operator", "coherence", "dot_test", "norm"}
    assert set(ops.__all__) - functions <= OPERATORS.keys()
    assert set(fits.__all__) - {"Fit"} <= FITS.keys()


class Multiply(ops.Operator):
    matrix: jax.Array

    def apply(self, x):
        return self.matrix @ x

    def adjoint(self, y):
        return self.matrix.conj().T @ y


class Norm(Term):
    def prox(self, v, t):
        return v - jnp.clip(v, -t, t)

    def value(self, x):
        return jnp.abs(x).sum()

    def conjugate(self, u):
        return 0.0

    def gauge(self, u):
        return jnp.abs(u).max()


class Quadratic(fits.Fit):
    def prox(self, v, t, b):
        return (v + t * b) / (1 + t)

    def value(self, z, b):
        return ((z - b) ** 2).sum() / 2

    def conjugate(self, u, b):
        return (u * b + u**2 / 2).sum()


def broken(base, **mistakes):
    return type(base)("Mine", (base,), mistakes)


def test_the_sound_parts_pass():
    assert check_operator(Multiply((8,), (8,), C)) is None
    assert check_prior(Norm(), SHAPE) is None
    assert check_fit(Quadratic(), M) is None


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"adjoint": lambda A, y: A.matrix.T @ y}, "not the conjugate transpose"),
        ({"apply": lambda A, x: A.matrix @ x + 1}, "not linear"),
        ({"apply": lambda A, x: (A.matrix @ x)[1:]}, r"returns shape \(7,\)"),
        ({"apply": lambda A, x: np.dot(A.matrix, np.asarray(x))}, "apply fails under jit"),
        ({"apply": lambda A, x: A.matrix @ jax.lax.stop_gradient(x)}, "derivative of apply"),
        ({"norm_bound": lambda A: 1.0}, "norm is at least"),
        ({"norm_bound": lambda A: 99.0, "norm_is_exact": True}, "norm_is_exact"),
        ({"orthonormal_rows": True}, "orthonormal_rows"),
    ],
)
def test_a_broken_operator_fails(mistake, message):
    with pytest.raises(AssertionError, match=message):
        check_operator(broken(Multiply, **mistake)((8,), (8,), C))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"prox": lambda f, v, t: v - jnp.clip(v, -1, 1)}, "does not depend on t"),
        ({"prox": lambda f, v, t: v - jnp.clip(v, -1.1 * t, 1.1 * t)}, "does not minimise"),
        ({"prox": lambda f, v, t: jnp.where(abs(v) > t, v, 0)}, "convex|depend on t"),
        ({"prox": lambda f, v, t: v * jnp.maximum(1 - t / jnp.sqrt(v**2), 0)}, "derivative of prox is NaN"),
        ({"prox": lambda f, v, t: jax.lax.stop_gradient(Norm.prox(f, v, t))}, "finite differences"),
        ({"value": lambda f, x: jnp.abs(x)}, "one number"),
        ({"conjugate": lambda f, u: (u**2).sum()}, "conjugate does not match"),
        ({"gauge": Term.gauge}, "define gauge"),
        ({"gauge": lambda f, u: jnp.abs(u).mean()}, "gauge is too small"),
        ({"gauge": lambda f, u: jnp.abs(u).sum()}, "at most 1"),
    ],
)
def test_a_broken_prior_fails(mistake, message):
    prior = broken(pj.Prior, split=lambda self, shape: Split(broken(Norm, **mistake)()))()
    with pytest.raises(AssertionError, match=f"Mine.*({message})"):
        check_prior(prior, SHAPE)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"prox": lambda f, v, t, b: (v - t * b) / (1 + t)}, "does not minimise"),
        ({"value": lambda f, z, b: ((z - b) ** 2).sum()}, "does not minimise"),
        ({"conjugate": lambda f, u, b: (u**2 / 2 - u * b).sum()}, "conjugate does not match"),
        ({"prox": lambda f, v, t, b: (v + t * b) / (1 + t) if t > 0 else v}, "fails under jit"),
    ],
)
def test_a_broken_fit_fails(mistake, message):
    with pytest.raises(AssertionError, match=message):
        check_fit(broken(Quadratic, **mistake)(), M)


@pytest.mark.parametrize("interface", [ops.Operator, fits.Fit, pj.Prior, Term])
def test_an_interface_names_what_a_subclass_lacks(interface):
    with pytest.raises(TypeError, match=r"abstract.*(adjoint|prox|split)"):
        broken(interface)(*[(1,), (1,)] * (interface is ops.Operator))
