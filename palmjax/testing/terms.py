"""`check_fit` and `check_prior`, which both come down to checking terms.

With ``x = prox(v, t)``, the point ``u = (v − x)/t`` is a subgradient at ``x``. Each test follows from that.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from palmjax.core.blocks import dot, norm, root_mean_square, zeros_like
from palmjax.core.checks import as_finite, as_shape
from palmjax.core.compiling import standard_promotion
from palmjax.core.dtypes import with_precision
from palmjax.core.types import Numbers, PyTree, Scalar, ShapeLike
from palmjax.fits.base import Fit
from palmjax.priors.own import PriorLike, as_prior
from palmjax.prox.split import Split
from palmjax.prox.terms import CLOSED_FORM, Term
from palmjax.solver.arguments import as_fit
from palmjax.testing.comparing import (
    attempting,
    check_transformations,
    random_like,
    require,
    require_close,
    tolerance,
)
from palmjax.testing.operators import check_operator

_SIZES_AND_STEPS = ((1.0, 1.0), (0.1, 0.03), (0.3, 3.0), (10.0, 0.5), (3.0, 30.0))


def _check_prox(
    name: str, prox: Callable[..., PyTree], v: PyTree, near: PyTree, t: float, floor: Scalar
) -> None:
    x, size = prox(v, t), norm(v) + floor
    require(jnp.isfinite(norm(x)), f"{name}: prox returns NaN or infinity")
    size += norm(x)
    move, change = prox(near, t) - x, near - v
    require(
        dot(move, move) <= dot(move, change) + tolerance(v) * norm(change) * size,
        f"{name}: prox is not that of a convex function: it moves two points apart, or past each other",
    )
    message = f"{name}: prox does not depend on t as argmin f(x) + ‖x − v‖²/(2t) does"
    require_close(prox(x + (v - x) * 0.4, 0.4 * t), x, size, message)


def _check_values(
    name: str, f: Term, prox: Callable[..., PyTree], v: PyTree, t: float, floor: Scalar
) -> None:
    x = prox(v, t)
    u, here = (v - x) / t, f.value(x)
    require(
        jnp.isfinite(here),
        f"{name}: value is {here} at a result of prox; give a constraint's finite part",
    )
    slack = (
        tolerance(v) * (jnp.abs(here) + norm(u) * norm(x)) + tolerance(v) ** 2 * (norm(v) + floor) ** 2 / t
    )
    # Along u the subgradient inequality is nearly tight, so a value of the wrong slope shows.
    for z in (prox(v + (v - x) * reach + x * growth, t) for reach in (-0.3, 0.3) for growth in (-0.2, 0.2)):
        require(
            f.value(z) >= here + dot(u, z - x) - slack,
            f"{name}: prox does not minimise value(x) + ‖x − v‖²/(2t)",
        )
    if not f.knows("conjugate"):
        return
    rounding = tolerance(v) * (1 + tolerance(v) * (norm(v) + floor) / t)
    if f.knows("gauge"):
        require(
            f.gauge(u) <= 1 + rounding,
            f"{name}: gauge is {f.gauge(u):.4g} at a subgradient, where it is at most 1",
        )
    error = here + f.conjugate(u) - dot(u, x)
    require(
        jnp.abs(error) <= slack,
        f"{name}: conjugate does not match value: f(x) + f*(u) − ⟨u, x⟩ is {error:.3g} at a subgradient",
    )


def _check_dual_domain(name: str, f: Term, prox: Callable[..., PyTree], w: PyTree, size: float) -> None:
    """Wherever the certificate may evaluate the conjugate, it must bound ``⟨u, x⟩ − f(x)``."""
    u = w / jnp.maximum(1, f.gauge(w)) if f.knows("gauge") else w
    x = prox(u * (30 * size), 30 * size)
    gain, cost = dot(u, x), f.value(x)
    cause = (
        "gauge is too small"
        if f.knows("gauge")
        else "if it is infinite somewhere, as for a norm, define gauge"
    )
    require(
        not f.conjugate(u) < gain - cost - tolerance(w) * (jnp.abs(gain) + jnp.abs(cost)),
        f"{name}: conjugate is below ⟨u, x⟩ − f(x) at some x; {cause}",
    )


def _check_derivative(name: str, f: Term, v: PyTree, direction: PyTree, t: float) -> None:
    @jax.jit
    def derivatives(v: PyTree) -> PyTree:
        return jax.jvp(lambda v: f.prox(v, t), (v,), (direction,))[1], jax.grad(
            lambda v: dot(direction, f.prox(v, t))
        )(v)

    with attempting(f"{name}: prox fails under grad"):
        (slope, _), at_zero = derivatives(v), derivatives(zeros_like(v))
    advice = "guard each abs, sqrt and division with jnp.where"
    require(
        jnp.isfinite(norm((slope, at_zero))), f"{name}: the derivative of prox is NaN or infinite; {advice}"
    )
    step = tolerance(v) ** 0.8
    difference = (f.prox(v + direction * step, t) - f.prox(v - direction * step, t)) / (2 * step)
    # A finite difference is wrong for the few entries that cross a kink, and the 1-norm weighs those little.
    error, size = (
        sum(jnp.abs(leaf).sum() for leaf in jax.tree.leaves(it)) for it in (slope - difference, direction)
    )
    require(error <= 0.05 * size, f"{name}: the derivative of prox does not agree with finite differences")


def _check_term(
    name: str,
    f: Term,
    like: PyTree,
    size: float,
    floor: Scalar = 0.0,
    flat: Callable[[PyTree], PyTree] = zeros_like,
) -> None:
    """Arguments are of about ``size``. ``floor`` is a length that rounding errors are also relative to."""
    rng = np.random.default_rng(0)
    v = random_like(rng, like, size)
    with attempting(f"{name}: prox fails"):
        x = f.prox(v, 1.0)
    shapes = [[leaf.shape for leaf in jax.tree.leaves(each)] for each in (v, x)]
    require(shapes[0] == shapes[1], f"{name}: prox must keep the shape {shapes[0]}, but returns {shapes[1]}")
    check_transformations(f"{name}: prox", lambda f, v: f.prox(v, size), f, v)
    with attempting(f"{name}: prox fails under jit, where t is traced too"):
        prox = jax.jit(lambda v, t: f.prox(v, t))
        prox(v, 1.0)
    for method in filter(f.knows, CLOSED_FORM):
        with attempting(f"{name}: {method} fails under jit"):
            shape = jnp.shape(jax.eval_shape(lambda f, v, method=method: getattr(f, method)(v), f, v))
        require(shape == (), f"{name}: {method} must return one number, but returns shape {shape}")

    for spread, step in _SIZES_AND_STEPS:
        point, t = random_like(rng, like, spread * size), step * size
        _check_prox(name, prox, point, point + random_like(rng, like, spread * size), t, floor)
        if f.knows("value"):
            _check_values(name, f, prox, point, t, floor)
        if f.knows("value") and f.knows("conjugate") and f.has_gap():
            w = random_like(rng, like, spread)
            _check_dual_domain(name, f, prox, w - flat(w), size)
    if f.entrywise:
        odd = jnp.arange(v.size).reshape(v.shape) % 2 == 1
        with attempting(f"{name} is declared entrywise, but its prox fails with one t for each entry"):
            mixed = f.prox(v, jnp.where(odd, size, size / 4))
        wanted = jnp.where(odd, prox(v, size), prox(v, size / 4))
        require_close(
            mixed, wanted, norm(v) + floor, f"{name} is declared entrywise, but its prox mixes the entries"
        )
    _check_derivative(name, f, v, random_like(rng, like, size), size / 2)


@standard_promotion
def check_fit(fit: Fit, b: Numbers) -> None:
    """Test a fit: that `prox`, `value`, `conjugate` and `gauge` belong to one convex function, as far as
    they are defined, and that it works under ``jit``, ``vmap`` and ``grad``.

    Args:
        fit: The fit.
        b: Measurements like those that it is meant for.

    >>> import palmjax as pj
    >>> pj.testing.check_fit(pj.fits.Poisson(), [0, 3, 12, 7]) is None
    True
    """
    b = as_finite(b, "b")
    misfit = with_precision(as_fit(fit, b), b.dtype).misfit(b)
    _check_term(type(fit).__name__, misfit, b, float(root_mean_square(b)) or 1.0, norm(b), misfit.flat_part)


@standard_promotion
def check_prior(prior: PriorLike | Term, shape: ShapeLike, *, dtype: DTypeLike = float) -> None:
    """Test each term of a prior as `check_fit` tests a fit, and each of its operators by `check_operator`.

    Args:
        prior: A prior, a function ``prox(v, t)``, or one `Term`.
        shape: The shape of the unknown.
        dtype: Its type.

    >>> import palmjax as pj
    >>> pj.testing.check_prior(lambda v, t: v / 2, 8)
    Traceback (most recent call last):
    AssertionError: Prox: prox does not depend on t as ...
    """
    x = jnp.zeros(as_shape(shape), jnp.result_type(dtype))
    prior = prior if isinstance(prior, Term) else as_prior(prior)
    split = Split(prior) if isinstance(prior, Term) else prior.split(x.shape)
    name = type(prior).__name__
    require(isinstance(split, Split), f"{name}: split must return a Split, not {type(split).__name__}")
    direct, penalties = with_precision(split, x.dtype)
    if direct is not None:
        _check_term(name, direct, x, 1.0)
    for number, penalty in enumerate(penalties, start=1):
        check_operator(penalty.D, dtype=x.dtype)
        _check_term(f"{name}, penalty {number}", penalty.f, penalty.apply(x), 1.0)
