"""A function that runs from the host, in NumPy, against the same function compiled by XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import cho_solve
from numpy.testing import assert_allclose, assert_array_equal

from palmjax.core.blocks import materialise
from palmjax.core.compiling import compiled, interpreted, on_host
from palmjax.core.host import units
from tests.helpers import compilations

RNG = np.random.default_rng(0)
X = RNG.standard_normal((3, 4, 5), np.float32)
Z = (X + 1j * RNG.standard_normal(X.shape)).astype(np.complex64)
EDGES = np.float32([np.nan, np.inf, -np.inf, 0, -2.5, 3.5, 3e9, -3e9])
WHOLE = np.int32([-7, -1, 0, 2, 3, 7, 2**30, 4])
PLACES = np.int32([2, -1, 0, 7, -9])


def gram(z):
    return z @ z.conj().mT + jnp.eye(4)[None]


def rebuilt(values, vectors):
    return (vectors * values[:, None]) @ vectors.conj().mT


def searched(x):
    return lax.while_loop(lambda c: c[0] < 100, lambda c: (c[0] * 2 + x.max(), c[1] + x), (1.0, x))


CASES = {
    "entrywise": (
        lambda x: [
            f(x)
            for f in (
                jnp.sign,
                jnp.floor,
                jnp.ceil,
                jnp.sqrt,
                lax.rsqrt,
                jnp.log,
                jnp.exp,
                jax.nn.sigmoid,
                jnp.isfinite,
            )
        ],
        EDGES,
    ),
    "extremes": (
        lambda x: (
            [
                f(a, b)
                for f in (jnp.maximum, jnp.minimum)
                for a, b in [(x, 1), (x[0], x[3]), (x[3], x[0]), (x[4], x[5])]
            ]
            + [x.max(), x.argmax(), x[1:].min()]
        ),
        EDGES,
    ),
    "conversions": (
        lambda x: (
            [x.astype(t) for t in (jnp.int32, jnp.uint8, bool, jnp.complex64)]
            + [x[6].astype(jnp.int32), lax.bitcast_convert_type(x[1:], jnp.int32)]
        ),
        EDGES,
    ),
    "whole numbers": (
        lambda n: [
            n // 3,
            n % -3,
            lax.div(n, -2),
            n * 8,
            n >> 1,
            n.astype(jnp.uint32) >> 3,
            ~n & 5,
            n**2,
            n.sum(),
            n.cumsum(),
        ],
        WHOLE,
    ),
    "truth": (
        lambda n: [
            ~(n > 0),
            (n > 0) ^ (n > 2),
            (n > 0).sum(),
            (n > 0).any(),
            ~(n[0] > 0),
            jnp.where(n[0] > 0, n, -n),
        ],
        WHOLE,
    ),
    "complex": (
        lambda z: [
            z / 3,
            z.T / z.real.max(),
            z / z[0, 0, 0],
            1 / z,
            z.conj(),
            abs(z),
            jnp.sign(z),
            lax.complex(z.imag, z.real),
            z.sum((0, 2)),
            z**-2,
        ],
        Z,
    ),
    "layout": (
        lambda x: [
            x[::2, 1:, ::-1],
            x.transpose(2, 0, 1),
            jnp.roll(x, 2, 1),
            jnp.stack([x, -x], 2),
            *jnp.unstack(x, axis=1),
            *jnp.split(x, [1], 2),
            x[:1, :1, :1].reshape(()),
            materialise(x),
        ],
        X,
    ),
    "padding": (lambda x: [jnp.pad(x, 1), lax.pad(x, 2.0, [(1, -1, 0), (-2, 2, 1), (0, 0, 2)])], X),
    "windows": (
        lambda x, i: [
            f
            for k in range(5)
            for f in (
                lax.dynamic_slice_in_dim(x, i[k], 2, 1),
                lax.dynamic_update_slice_in_dim(x, -x[:, :2], i[k], 1),
                x[i[k]],
            )
        ],
        X,
        PLACES,
    ),
    "gathers": (
        lambda x, i: [
            x[:, i],
            x[i, :, i],
            jnp.take(x, i, 2),
            jnp.take(x, i[None], 1, mode="clip"),
            jnp.take_along_axis(x, i[None, None], 1),
            jax.vmap(lambda row, k: lax.dynamic_slice_in_dim(row, k, 2))(x, i[:3]),
        ],
        X,
        PLACES,
    ),
    "scatters": (
        lambda x, i: [
            x.at[:, i].set(9),
            x.at[i].add(1),
            x.at[i, 0].add(1, mode="clip"),
            x.at[i[0]].set(0),
            jax.vmap(lambda row, k: row.at[k].set(5))(x, i[:3]),
        ],
        X,
        PLACES,
    ),
    "order": (
        lambda x: [
            jnp.sort(x, 1),
            jnp.argsort(x.round(), 1),
            jnp.median(x),
            *lax.top_k(x.round().ravel() + 5, 7),
            x.cumsum(2),
        ],
        X,
    ),
    "products": (
        lambda x, z: [
            x[0] @ x[1].T,
            jnp.einsum("abc,adc->dab", z, z),
            jnp.einsum("abc,ab->c", x, z[..., 0]),
            jnp.vdot(z, z),
        ],
        X,
        Z,
    ),
    "Fourier": (
        lambda x, z: [
            jnp.fft.fftn(z),
            jnp.fft.ifft2(z),
            jnp.fft.rfft2(x),
            jnp.fft.irfft2(jnp.fft.rfft2(x), (4, 5)),
        ],
        X,
        Z,
    ),
    "factors": (
        lambda z: [
            rebuilt(*jnp.linalg.eigh(gram(z))),
            abs(jnp.linalg.qr(z.mT)[1]),
            jnp.linalg.svd(z)[1],
            cho_solve((jnp.linalg.cholesky(gram(z)[0]), True), z[0]),
        ],
        Z,
    ),
    "failed factors": (
        lambda z: [jnp.linalg.cholesky(-gram(z))[:, 0, 0].real, jnp.linalg.eigvalsh(gram(z) * jnp.nan)],
        Z,
    ),
    "loops": (
        lambda x: [
            searched(x),
            lax.scan(lambda c, row: (c * x[0, 0, 0] + row, c.sum()), x[0], x),
            lax.switch(x.argmax() % 3, [jnp.sin, jnp.cos, abs], x),
        ],
        X,
    ),
    "a derivative": (jax.grad(lambda x: (jnp.diff(jnp.pad(x, 1)) ** 2).sum() + x[0].sum()), X),
}
LEFT_TO_XLA = {
    "no rule": (
        lambda x: [
            jnp.arctan2(x, 1),
            jnp.convolve(x[0, 0], x[0, 1]),
            x.astype(jnp.bfloat16).sum().astype(float),
            x[:0].sum(),
        ],
        X,
    ),
    "random": (lambda x: x + jax.random.normal(jax.random.key(1), x.shape), X),
    "long and backward loops": (
        lambda x: [
            lax.fori_loop(0, 100, lambda i, c: c / 2 + i, x),
            lax.scan(lambda c, row: (c / 2 + row, c), x[0], x, reverse=True),
        ],
        X,
    ),
    "a batch of loops": (jax.vmap(searched), abs(X)),
}


@pytest.mark.parametrize("name", CASES | LEFT_TO_XLA)
@jax.default_matmul_precision("highest")
def test_the_host_gives_what_xla_does(name):
    function, *arguments = (CASES | LEFT_TO_XLA)[name]
    before = jax.tree.map(np.copy, arguments)
    with compilations() as names:
        found = interpreted()(function)(*arguments)
    assert name in LEFT_TO_XLA or set(names) <= {"_to_device"}
    for ours, wanted in zip(*map(jax.tree.leaves, (found, jax.jit(function)(*arguments))), strict=True):
        assert isinstance(ours, jax.Array)
        assert (ours.shape, ours.dtype) == (wanted.shape, wanted.dtype)
        slack = 2e-5 if ours.dtype.kind in "fc" else 0
        assert_allclose(np.asarray(ours, complex), np.asarray(wanted, complex), rtol=slack, atol=slack)
    jax.tree.map(assert_array_equal, arguments, before)


def test_a_result_is_not_the_callers_memory():
    x = np.zeros(2**16, np.float32)
    same, view = interpreted()(lambda x: (x, x[16:]))(x)
    x[:] = 1
    assert not np.any(same)
    assert not np.any(view)


def test_python_numbers_stay_weak(x64):
    assert (interpreted()(lambda a: 2 * a)(1.5) * jnp.ones(1, jnp.float32)).dtype == jnp.float32


def test_of_a_compiled_part_only_the_loop_is_compiled_and_only_once():
    @compiled()
    def halved(x, count):
        return jnp.arctan2(x, 1).sum(), lax.fori_loop(0, count, lambda _, x: x / 2, x).sum() ** 2

    twice = interpreted()(lambda x: halved(x, 1)[1] + halved(x + 1, 2)[1])
    with compilations() as names:
        assert float(twice(np.float32([2, 4]))) == 3**2 + 2**2
    assert [name.rpartition(".")[2] for name in names if name != "_to_device"] == ["halved"]


@pytest.mark.parametrize("most", [1, 2**21])
def test_the_host_is_told_each_turn_of_a_loop_of_any_size_unless_all_is_traced(most, monkeypatch):
    monkeypatch.setattr(units, "MOST_ON_CPU", most)
    told = []
    tell = on_host(lambda turn: told.append(int(turn)))
    function = interpreted()(lambda x: lax.fori_loop(0, 70, lambda turn, x: tell(turn) or x + turn, x))
    for call in (function, jax.jit(function), jax.vmap(function)):
        assert_array_equal(call(np.zeros(3, np.float32)), np.full(3, 69 * 35))
    assert told == list(range(70))


@pytest.mark.parametrize("shape", [(3, 70, 60), (4099,), (3, units.MOST_ON_CPU // 2)], ids=str)
def test_sums_that_share_a_pass_against_numpy(shape):
    """Some wait for others, and some are in a branch. A prime size cannot be shared."""

    def sums(xp, x, branch):
        peak, total = abs(x).max(), x.sum()
        inner = branch(total > 0, lambda: (x * x).sum() / (-x).max(), lambda: total)
        return peak, total, ((x / peak - total / x.size) ** 2).sum(), x[..., :-1].sum(), inner

    x = np.random.default_rng(1).random(shape, np.float32) + 1
    kernel = compiled()(lambda x: sums(jnp, x, lax.cond))
    found = interpreted()(lambda x: (on_host(lambda: None)(), kernel(x))[1])(x)
    assert_allclose(found, sums(np, x.astype(float), lambda _, first, __: first()), 1e-5)
