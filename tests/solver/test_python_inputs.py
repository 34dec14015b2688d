"""What Python users bring. A is 50 × 128 and x has 8 non-zeros, in float32."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import linen
from jax.experimental import sparse
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import palmjax as pj
from palmjax.learning.training.loop import TrainingWarning
from palmjax.prox.split import Penalty, Split
from palmjax.prox.terms import Term
from palmjax.solver.loop import kernel
from tests.helpers import normal, relative_error, sparse_problem

pytestmark = pytest.mark.filterwarnings("error::palmjax.ConvergenceWarning")

A, X, B = sparse_problem(np.random.default_rng(0), dtype=np.float32)


def lasso(A=A, weights=1.0, mu=0.1):
    x = cp.Variable(128)
    cp.Problem(cp.Minimize(cp.norm1(weights * x) + cp.sum_squares(A @ x - B) / (2 * mu))).solve(cp.CLARABEL)
    return x.value


def shrink(v, t):
    return v - jnp.clip(v, -t, t)


class ProxOnly(Term):
    def prox(self, v, t):
        return shrink(v, t)


class NoConjugate(ProxOnly):
    def value(self, x):
        return jnp.abs(x).sum() + 1e6


class NoGauge(ProxOnly):
    def value(self, x):
        return jnp.abs(x).sum()

    def conjugate(self, u):
        return 0.0


class Holding(pj.Prior):
    terms: Split

    def split(self, shape):
        return self.terms


@pytest.mark.parametrize("term", [ProxOnly, NoConjugate, NoGauge])
@pytest.mark.parametrize("as_penalty", [False, True])
def test_a_term_claims_only_what_it_defines(term, as_penalty):
    split = Split(None, (Penalty(term(), pj.ops.Identity(128)),)) if as_penalty else Split(term())
    solution = pj.solve(A, B, mu=0.1, prior=Holding(split))
    assert relative_error(solution.x, lasso()) < 1e-3
    assert np.isnan(solution.gap) == (term is not NoGauge)


def test_an_unknown_value_is_not_zero():
    with pytest.raises(TypeError, match="value of this prior is unknown"):
        pj.Prox(shrink)(X)


@pytest.fixture
def compilations(monkeypatch):
    traces, certify = [], kernel.certify
    monkeypatch.setattr(kernel, "certify", lambda *arguments: traces.append(1) or certify(*arguments))
    return traces


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_replaced_arrays_are_seen_without_compiling(convert, compilations):
    matrix, weights = convert(A), convert(np.ones(128, np.float32))
    operator = 1 * pj.ops.Function(lambda x: matrix @ x, 128)
    prior = pj.Prox(lambda v, t: shrink(v, t * weights))
    assert relative_error(pj.solve(operator, B, mu=0.1, prior=prior).x, lasso()) < 1e-3
    compilations.clear()
    matrix, weights = matrix[:, ::-1] * 2, 3 * weights
    assert relative_error(pj.solve(operator, B, mu=0.1, prior=prior).x, lasso(np.asarray(matrix), 3)) < 1e-3
    assert_allclose(operator @ X, matrix @ X, atol=1e-5)
    assert not compilations


def test_values_that_cannot_be_arguments_are_seen_too():
    """A Python number, an array inside the user's own jit, and a variable that a subclass reads."""

    class Reading(Term):
        def prox(self, v, t):
            return shrink(v, weight * t)

    def jitted(weights):
        inner = jax.jit(lambda v, t: shrink(v, t * weights))
        return lambda v, t: inner(v, t)

    def number(v, t):
        return shrink(v, weight * t)

    net, outputs = pj.Unrolled(3, prox=number), []
    for weight in (1.0, 3.0):
        for prior in (number, jitted(jnp.full(128, weight)), Holding(Split(Reading()))):
            assert relative_error(pj.solve(A, B, mu=0.1, prior=prior).x, lasso(weights=weight)) < 1e-3
        outputs.append(net(A, B))
    assert_allclose(outputs[1], pj.Unrolled(3, prior=pj.L1(3.0))(A, B), atol=1e-5)


class EquinoxShrink(eqx.Module):
    weights: jax.Array
    function: object = shrink

    def __call__(self, v, t):
        return self.function(v, t * self.weights)


class LinenShrink(linen.Module):
    @linen.compact
    def __call__(self, v, t):
        return shrink(v, t * self.param("weights", linen.initializers.ones, (128,)))


def nnx_with(weights):
    # NNX imports JAX's private names, so a new JAX can break it: Flax 0.12.12 fails on JAX 0.12.2.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class NnxShrink(nnx.Module):
        def __init__(self):
            self.weights = nnx.Param(jnp.ones(128))

        def __call__(self, v, t):
            return shrink(v, t * self.weights[...])

    module = NnxShrink()
    module.weights[...] = weights
    return module


MODULES = {
    "nnx": nnx_with,
    "equinox": EquinoxShrink,
    "linen": lambda weights: Partial(LinenShrink().apply, {"params": {"weights": weights}}),
    "bound linen": lambda weights: LinenShrink().bind({"params": {"weights": weights}}),
}


@pytest.mark.parametrize("name", MODULES)
def test_a_module_as_a_prior_is_differentiated(name):
    def gradient(prior_of):
        return jax.grad(lambda w: pj.solve(A, B, mu=0.1, prior=prior_of(w)).x @ X)(jnp.full(128, 2.0))

    assert relative_error(gradient(MODULES[name]), gradient(pj.L1)) < 1e-3


def test_a_module_that_changes_in_place_is_read_again():
    module = nnx_with(jnp.ones(128))
    prior = pj.Prox(module)
    for weight in (1.0, 3.0):
        module.weights[...] = jnp.full(128, weight)
        assert relative_error(pj.solve(A, B, mu=0.1, prior=prior).x, lasso(weights=weight)) < 1e-3


def train(prox):
    signals = np.stack([np.roll(X, shift) for shift in range(40)])
    return pj.train(pj.Unrolled(2, prox=prox), A, signals, steps=10, batch_size=8)[0]


@pytest.mark.parametrize("name", ["nnx", "equinox", "linen"])
def test_a_module_as_a_prox_is_trained(name):
    (weights,) = jax.tree.leaves(train(MODULES[name](jnp.ones(128))).prox)
    assert np.abs(weights - 1).max() > 1e-3


def test_weights_that_training_cannot_reach_are_pointed_out():
    with pytest.raises(TypeError, match=r"Partial\(module.apply, variables\)"):
        pj.solve(A, B, prior=LinenShrink())
    with pytest.raises(TypeError, match=r"Partial\(module.apply, variables\)"):
        pj.Unrolled(prox=MODULES["bound linen"](jnp.ones(128)))


def test_a_closure_over_a_module_is_pointed_out():
    module = nnx_with(jnp.ones(128))
    with pytest.warns(TrainingWarning, match="closes over its arrays.*Partial"):
        train(lambda v, t: module(v, t))


@pytest.mark.parametrize("scale", [1e-6, 1e-9, 1e12])
@pytest.mark.parametrize("model", ["mu", "delta"])
def test_gradients_scale_with_the_data(scale, model):
    def gradient(scale):
        def error(level, b):
            return ((pj.solve(A, b, **{model: level}).x - scale * X) ** 2).sum()

        return jax.grad(error, (0, 1))(jnp.float32(0.1 * scale), np.float32(scale) * B)

    for scaled, plain in zip(gradient(scale), gradient(1.0), strict=True):
        assert relative_error(np.asarray(scaled, float) / scale, plain) < 1e-2


def test_masked_entries_are_refused_with_the_cure():
    b = np.ma.masked_equal([2, 2, -999], -999)
    with pytest.raises(ValueError, match=r"b has masked entries.*weights=~b.mask"):
        pj.solve(np.ones((3, 1)), b, mu=0.2)
    with pytest.raises(ValueError, match="masked entries"):
        pj.solve([b, b], [1, 1])
    cured = pj.solve(np.ones((3, 1)), b.filled(0), mu=0.2, fit=pj.fits.Squares(weights=~b.mask))
    assert cured.x[0] == pytest.approx(1.9, abs=1e-2)


@pytest.mark.parametrize(
    "convert",
    [
        sparse.BCOO.fromdense,
        lambda M: sparse.BCOO.fromdense(M, nse=M.size),
        sparse.BCSR.fromdense,
        lambda M: pd.DataFrame(M).astype({0: bool, 1: "Int64", 2: "Float32", 3: "boolean"}),
    ],
    ids=["BCOO", "padded BCOO", "BCSR", "DataFrame"],
)
def test_other_containers_count_as_the_dense_array(convert):
    M = (A > 0.1).astype(np.float32)
    assert relative_error(pj.solve(convert(M), pd.Series(B, dtype="Float32"), mu=0.1).x, lasso(M)) < 5e-3


def test_a_missing_value_in_a_data_frame_is_named():
    with pytest.raises((TypeError, ValueError), match=r"(<NA>|NaN).* at index \(1, 0\)"):
        pj.solve(pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [True, False]}), [1, 1])


IMAGE = np.kron([[0.2, 0.9], [0.6, 0.1]], np.ones((8, 8))).astype(np.float32)
TEXTURE = IMAGE + 0.05 * normal(np.random.default_rng(0), IMAGE.shape, np.float32)  # no sample is exactly 0
CALLS = {
    "history": lambda: pj.solve(A, B, mu=0.1, history=True).history,
    "history under jit": lambda: jax.jit(lambda b: pj.solve(A, b, mu=0.1, history=True))(B).history,
    "no gap": lambda: pj.solve(A, B, mu=0.1, prior=Holding(Split(ProxOnly()))).gap,
    "complex gradient": lambda: jax.grad(lambda b: abs(pj.solve(1j * A, b, delta=0.1).x).sum())(B),
    "batch": lambda: jax.vmap(lambda b: pj.solve(A, b, nu=0.5).x)(np.stack([B, -B])),
    "palm": lambda: pj.palm(A, B, mu=0.1, history=True).history.objective,
    "image": lambda: pj.psnr(pj.reconstruct(pj.sense(IMAGE, 0.5, scheme="fourier")), IMAGE),
    "network": lambda: pj.Unrolled(2, prox="conv", width=2)(pj.ops.DCT(IMAGE.shape), IMAGE),
    "training": lambda: train("threshold").tau,
    "mri": lambda: pj.mri.reconstruct(
        pj.mri.operator(pj.mri.mask(IMAGE.shape, 0.6, calibration=8), np.stack([IMAGE, 1j * IMAGE.T]))
        @ TEXTURE,
        axes="cxy",
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_strict_settings_change_nothing(name):
    expected = CALLS[name]()
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        found = CALLS[name]()
    assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_an_unknown_in_parts():
    flat, spikes = cp.Variable(128, bounds=[0, 1]), cp.Variable(128)
    fit = cp.sum_squares(A @ flat + A[:, ::-1] @ spikes - B) / 0.2
    optimum = cp.Problem(cp.Minimize(cp.tv(flat) + 2 * cp.norm1(spikes) + fit)).solve(cp.CLARABEL)
    prior = pj.Parts((pj.TV((0, 1)), 128), (2 * pj.L1(), 128))
    solution = pj.solve(pj.ops.hstack([A, A[:, ::-1]]), B, mu=0.1, prior=prior)
    assert solution.objective == pytest.approx(optimum, rel=2e-4)
    assert_allclose(prior.separate(solution.x)[1], spikes.value, atol=1e-2)
