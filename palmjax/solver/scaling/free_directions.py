"""The directions of ``x`` that the prior does not charge for, and how well ``A`` sees them.

Such are a constant under total variation, and an entry whose weight is zero. Only the fit moves ``x`` along
them. If ``A`` sees one weakly, the optimum lies far off and the steps crawl there. A change of variables
that stretches these directions leaves the prior as it is, and lifts their singular values to the others'.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.blocks import Blocks, norm, power_of_two, safe_divide, scaled_norm, zeros_like
from palmjax.core.dtypes import HIGHEST
from palmjax.core.least_squares import Descent, LinearMap, least_squares
from palmjax.core.pytree import find
from palmjax.fits.misfit import Misfit
from palmjax.ops.algebra.directions import Directions, orthonormalised
from palmjax.ops.analysis import white_noise
from palmjax.ops.base import Operator, Stored
from palmjax.solver.iteration.form import StandardForm
from palmjax.solver.iteration.stride import Stride

_WEAK, _LIFTED = 0.15, 0.4  # singular values, beside a norm of 1: those below the first go to the second
_FEWEST, _MOST, _ROOM = 6, 32, 2**19  # directions, and the entries that all may take up together
_MOST_STEPS = 300


class FreeDirections(NamedTuple):
    """An orthonormal basis of some free directions, and the change of variables along them."""

    basis: Directions
    stretch: Array
    """The user's coordinates in that basis are these times the solver's."""
    least_seen: Array
    """The least singular value of the solver's operator on them. Those that it is blind to do not count."""
    whitened_by: Array
    """How much the preconditioning of the rows has magnified the weakest."""
    is_undetermined: Array
    """Whether the precision is too low to tell if ``A`` sees one of them."""

    def added(self, x: Array) -> Array:
        """What turns the solver's unknown into the user's."""
        return self.basis.adjoint((self.stretch - 1) * self.basis.apply(x))

    def inward(self, x: Array) -> Array:
        return x + self.basis.adjoint((1 / self.stretch - 1) * self.basis.apply(x))


def _null_projector(form: StandardForm) -> LinearMap:
    """A map into the penalties' null space. If none is invertible, it also keeps the direct term flat."""
    A, fit, prior, absorber = form.A, form.fit, form.prior, form.A.absorber
    within = prior.flat_part if absorber is None else A.penalties[absorber].null_part
    if len(A.penalties) == (absorber is not None):
        return within

    def charged(rows: Blocks) -> Blocks:
        return Blocks(*(row - f.flat_part(row) for f, row in zip(fit.parts[1:], rows, strict=True)))

    def apply(x: Array) -> Blocks:
        return charged(A.apply_penalties(within(x)))

    def adjoint(rows: Blocks) -> Array:
        return within(A.adjoint_penalties(charged(rows)))

    def project(x: Array) -> Array:
        eps = jnp.finfo(x.dtype).eps

        def is_done(now: Descent) -> Array:
            return (norm(now.residual) <= eps * norm(x)) | (now.steps >= _MOST_STEPS)

        last = least_squares(apply, adjoint, apply(x), is_done)
        null = within(x - last.x)
        return jnp.where(norm(last.residual) < eps**0.75 * norm(null), null, 0)

    return project


def _search(form: StandardForm, dtype: DTypeLike, respond: LinearMap) -> tuple[Array, Array, Array, Array]:
    """Some free directions, how many, the response to each, and the size of the terms in those sums.

    If there are more than there is room for, any of them will do: the rest are only left as they are.
    """
    A, b, prior, project, shape = form.A, form.data, form.prior, _null_projector(form), form.A.data.in_shape
    known = A.data.shape[1] if A.absorber is None else A.penalties[A.absorber].null_size
    room = min(max(_ROOM // max(A.data.shape), _FEWEST), _MOST, known * (1 + (jnp.dtype(dtype).kind == "c")))
    eps = jnp.finfo(dtype).eps

    def next_direction(found: Array, count: Array) -> Array:
        probe = project(white_noise(shape, dtype, 2 * count + 11)).astype(dtype)
        new = orthonormalised(probe, found)
        is_new = jnp.abs(jnp.vdot(new, probe, precision=HIGHEST)) > eps**0.5 * norm(probe)
        # Beside a bound on one side only, x may still run off the other way.
        is_free = (norm(new - prior.flat_part(new)) < eps**0.5) | prior.has_bounds
        return jnp.where(is_new & is_free, new, 0)

    def extend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, count, found, responses, level = carry
        new = next_direction(found, count)
        peak = jnp.abs(new).max()  # a constant of 1 sums exactly, so that blindness to it shows as zero
        noise = safe_divide(white_noise(shape, dtype), peak * A.data.shape[1] ** 0.5)
        pair = peak * lax.map(respond, jnp.stack([safe_divide(new, peak), noise]))
        level = jnp.maximum(level, scaled_norm(pair))
        return peak > 0, count + (peak > 0), found.at[count].set(new), responses.at[count].set(pair[0]), level

    start: tuple[Array, ...] = (
        ~jnp.asarray(prior.has_gap()),
        jnp.int32(0),
        jnp.zeros((room, *shape), dtype),
        jnp.zeros((room, *b.shape), b.dtype),
        jnp.zeros((), b.real.dtype),
    )
    _, count, found, responses, level = lax.while_loop(lambda now: now[0] & (now[1] < room), extend, start)
    return found, count, responses, level


def _singular(responses: Array) -> tuple[Array, Array]:
    """The real combinations of ``responses`` that are orthogonal, as rows, and their lengths, falling."""
    rows = jnp.nan_to_num(responses.reshape(len(responses), -1))
    rows = jnp.concatenate([rows.real, rows.imag], 1) if jnp.iscomplexobj(rows) else rows
    if len(rows) == 1:
        return jnp.ones((1, 1), rows.dtype), scaled_norm(rows)[None]
    rows = jnp.pad(rows, ((0, 0), (0, max(len(rows) - rows.shape[1], 0))))
    _, values, mixing = jnp.linalg.svd(jnp.linalg.qr(rows.T, mode="r"))
    return mixing, values


def _mixed(matrix: Array, vectors: Array) -> Array:
    return jnp.tensordot(matrix.astype(vectors.dtype), vectors, 1, precision=HIGHEST)


def _is_exactly_as_stated(A: Operator) -> bool:
    """Whether it is one of our transforms, whose blind spots are exact and only rounding blurs them."""
    return not find(A, Operator, lambda part: isinstance(part, Stored) or part._needs_dot_test)


def lift_free_directions(
    form: StandardForm, A: Operator, misfit: Misfit, rows: Callable[[Array], Array]
) -> tuple[StandardForm, FreeDirections | None]:
    """The normalised problem with its weak free directions stretched, if its prior can have any.

    ``A`` is the operator before ``rows`` preconditioned it, and ``misfit`` that of its residual.
    """
    stack, dtype, real = form.A, form.x_dtype, form.data.real.dtype
    absorber = None if stack.absorber is None else stack.penalties[stack.absorber]
    can_lift = not form.prior.has_bounds
    if form.prior.has_gap() is True or (absorber.null_size == 0 if absorber else not can_lift):
        return form, None
    found, count, responses, level = _search(form, dtype, lambda x: A.apply(x).astype(form.data.dtype))

    def examine() -> tuple[Array, ...]:
        unit = power_of_two(level)
        seen = jax.vmap(lambda r: r - misfit.ignored_part(r))(responses)
        mixing, values = _singular(seen / unit)
        is_seen = values > jnp.finfo(real).eps ** 0.8 * level / unit
        # Free directions beyond the number of measurements cannot all be seen.
        used = misfit.used_rows()
        measurements = math.prod(A.out_shape) if used is None else jnp.broadcast_to(used, A.out_shape).sum()
        is_expected = jnp.arange(len(found)) < jnp.minimum(count, measurements - misfit.ignores_offset)
        is_undetermined = jnp.any(is_expected & ~is_seen & (values > 0))

        mixing *= is_seen[:, None]
        whitened = lax.map(rows, _mixed(mixing, seen))
        turn, sizes = _singular(whitened)
        counts = jnp.arange(len(found)) < is_seen.sum()
        factors = jnp.where(counts & (sizes < _WEAK) & can_lift, safe_divide(_LIFTED, sizes, 1), 1)
        basis = _mixed(jnp.matmul(turn, mixing, precision=HIGHEST), found)
        gains = _mixed((factors - 1)[:, None] * turn, whitened)
        least_seen = jnp.min(sizes * factors, where=counts, initial=1)
        before = jnp.min(values * unit / level, where=is_seen, initial=1)
        whitened_by = jnp.min(sizes, where=counts, initial=1) / before
        return basis, gains, factors, least_seen, whitened_by, is_undetermined

    one = jnp.ones((), real)
    nothing = found, zeros_like(responses), jnp.ones(len(found), real), one, one, jnp.asarray(False)
    basis, gains, factors, least_seen, whitened_by, is_undetermined = lax.cond(
        count > 0, examine, lambda: nothing
    )
    is_undetermined &= real == jnp.float32 and not _is_exactly_as_stated(A)
    lifted = jnp.any(factors > 1)
    directions = Directions(A.in_shape, (len(basis),), basis, lifted)
    if can_lift:
        lift = Directions(A.out_shape, (len(basis),), gains, lifted).H @ directions
        form = form.replace(A=stack.replace(data=stack.data + lift))
    elif absorber is not None and absorber.null_size == 1 and dtype == real:
        stride = Stride(least_seen < _WEAK, _LIFTED / least_seen)
        form = form.replace(A=stack.replace(stride=stride))
    return form, FreeDirections(directions, factors, least_seen, whitened_by, is_undetermined)
