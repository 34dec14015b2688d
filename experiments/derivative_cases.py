"""A small problem for every field, fit and prior, as a function of four numbers to differentiate in."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import palmjax as pj
from experiments.photographs import OTHERS, photograph

SIDE, ROWS, COLUMNS = 24, 60, 144


class Shift(NamedTuple):
    """How far each input is moved. All are zero where the derivative is taken."""

    b: Any
    mu: Any
    weights: Any
    operator: Any


class Draw(NamedTuple):
    """What differs from one instance of a problem to the next."""

    picture: Any
    sparse: Any
    normal: Any
    """Two matrices of standard normal numbers, which also serve as noise."""

    @classmethod
    def of(cls, seed: int, side: int = SIDE) -> "Draw":
        rng = np.random.default_rng(seed)
        picture = photograph(OTHERS[seed % len(OTHERS)], side).astype(float)
        sparse = rng.permutation(np.arange(COLUMNS) < 10) * rng.uniform(0.5, 2, COLUMNS)
        normal = rng.standard_normal((2, ROWS, COLUMNS))
        return cls((picture - picture.min()) / np.ptp(picture), sparse, normal)

    def noise(self, shape: tuple[int, ...], at: Shift, *, is_complex: bool = False) -> Array:
        parts = self.normal.reshape(2, -1)[:, ::-1]
        return (1 + at.b) * jnp.resize(parts[0] + 1j * parts[1] if is_complex else parts[1], shape)


Case = Callable[..., tuple[Array, Array]]
"""From a `Draw`, a `Shift` and any limits of the solve, to the result and the truth."""


def _weights(shape: tuple[int, ...], at: Shift) -> Array:
    return jnp.exp(at.weights * jnp.linspace(0, 1, int(np.prod(shape)))).reshape(shape)


def _dense(draw: Draw, at: Shift, *, is_complex: bool = False) -> tuple[Array, Array]:
    """A matrix whose columns have the wrong gains, and the data of the right one."""
    A = (draw.normal[0] + 1j * draw.normal[1] if is_complex else draw.normal[0]) / ROWS**0.5
    b = A @ draw.sparse + 0.03 * draw.noise((ROWS,), at, is_complex=is_complex)
    return A * (1 + (0.05 + at.operator) * jnp.linspace(0, 1, COLUMNS)[None]), b


def sparse(
    keyword: str,
    level: float,
    prior: Callable[[Array], Any] = pj.L1,
    *,
    solve: Callable[..., pj.Solution] = pj.solve,
    is_complex: bool = False,
    **options: Any,
) -> Case:
    def case(draw: Draw, at: Shift, **limits: Any) -> tuple[Array, Array]:
        A, b = _dense(draw, at, is_complex=is_complex)
        model = {keyword: level * jnp.exp(at.mu), "prior": prior(_weights((COLUMNS,), at))}
        return solve(A, b, **model, **options, **limits).x, draw.sparse

    return case


def _path(A: Array, b: Array, mu: Array, **options: Any) -> pj.Solution:
    return pj.path(A, b, mu * jnp.array([1, 3]), **options)


def _elastic_net(weights: Array) -> pj.Prox:
    return pj.Prox(lambda v, t: jnp.sign(v) * jnp.maximum(abs(v) - t * weights, 0) / (1 + 0.1 * t))


def gaussian(width: Any, taps: int = 7) -> Array:
    line = jnp.exp(-(((jnp.arange(taps) - taps // 2) / width) ** 2) / 2)
    return jnp.outer(line, line) / line.sum() ** 2


def spikes(draw: Draw, at: Shift, **limits: Any) -> tuple[Array, Array]:
    """Under a wide blur, whose columns are nearly parallel."""
    A, true = (pj.ops.Convolution(gaussian(w, 25).sum(0), COLUMNS) for w in (3.05 + at.operator, 3.0))
    b, prior = true @ draw.sparse + 0.003 * draw.noise((COLUMNS,), at), pj.L1(_weights((COLUMNS,), at))
    return pj.solve(A, b, mu=0.003 * jnp.exp(at.mu), prior=prior, **limits).x, draw.sparse


def masked(prior: Callable[[Array], Any], mu: float | None) -> Case:
    """Half of the pixels of a slightly blurred picture."""

    def case(draw: Draw, at: Shift, **limits: Any) -> tuple[Array, Array]:
        shape = draw.picture.shape
        kept = pj.ops.Select(np.random.default_rng(0).random(shape) < 0.5)
        A, true = (kept @ pj.ops.Convolution(gaussian(w, 3), shape) for w in (0.6 + at.operator, 0.5))
        b = true @ draw.picture + 0.03 * draw.noise(A.out_shape, at)
        weight = None if mu is None else mu * jnp.exp(at.mu)
        return pj.solve(A, b, mu=weight, prior=prior(_weights(shape, at)), **limits).x, draw.picture

    return case


def _wavelets(weights: Array) -> pj.Prior:
    return pj.L1(weights, basis=pj.ops.Wavelet(weights.shape, "db2", 2))


def parts(draw: Draw, at: Shift, **limits: Any) -> tuple[Array, Array]:
    """A slow wave under spikes."""
    wave, weights = jnp.sin(jnp.arange(COLUMNS) / 12), _weights((COLUMNS,), at)
    A, b = _dense(draw._replace(sparse=draw.sparse + wave), at)
    prior = pj.Parts((pj.TV(order=2) * 20, COLUMNS), (pj.L1(weights), COLUMNS))
    found = pj.solve(pj.ops.hstack([A, A]), b, mu=0.05 * jnp.exp(at.mu), prior=prior, **limits).x
    return found, jnp.concatenate([wave, draw.sparse])


def signal(draw: Draw, at: Shift, **limits: Any) -> tuple[Array, Array]:
    """Steps, between bounds that clip them."""
    steps = jnp.cumsum(draw.sparse) / draw.sparse.sum()
    m = pj.Measurements(*_dense(draw._replace(sparse=steps), at), bounds=(0.0, 0.9 + at.weights))
    return pj.reconstruct(m, mu=0.03 * jnp.exp(at.mu), **limits), steps


def sensed(draw: Draw, at: Shift, *, colour: bool = False, **limits: Any) -> tuple[Array, Array]:
    picture = draw.picture
    picture = jnp.stack([picture, picture**2, 1 - picture / 2], -1) if colour else picture
    m = pj.sense(picture, 0.4)
    m = m.replace(b=m.b + 0.03 * draw.noise(m.b.shape, at), bounds=(0.0, 0.9 + at.operator))
    prior = None if colour else pj.TV(weights=_weights(picture.shape, at))
    return pj.reconstruct(m, mu=0.03 * jnp.exp(at.mu), prior=prior, **limits), picture


def deblurred(draw: Draw, at: Shift, *, photons: Any = None, **limits: Any) -> tuple[Array, Array]:
    blurred = pj.ops.Convolution(gaussian(1.2), draw.picture.shape, "valid") @ draw.picture
    blurred += 0.01 * draw.noise(blurred.shape, at) + (0 if photons is None else 0.05)
    prior, mu = pj.TV(weights=_weights(draw.picture.shape, at)), (10 if photons else 0.005) * jnp.exp(at.mu)
    found = pj.deblur(blurred, gaussian(1.4 + at.operator), photons=photons, mu=mu, prior=prior, **limits)
    return found, draw.picture[3:-3, 3:-3]


def ct(draw: Draw, at: Shift, **limits: Any) -> tuple[Array, Array]:
    side, angles = len(draw.picture), np.linspace(0, np.pi, len(draw.picture) // 2, endpoint=False)
    slice_ = draw.picture * (np.hypot(*np.indices((side, side)) - (side - 1) / 2) < 0.45 * side)
    data = pj.ops.Radon((side, side), angles, side) @ slice_ + 0.1 * draw.noise((len(angles), side), at)
    centre, prior = (side - 1) / 2 + 0.3 + at.operator, pj.TV(weights=_weights((side, side), at))
    return pj.ct.reconstruct(
        data, angles, centre=centre, mu=0.2 * jnp.exp(at.mu), prior=prior, **limits
    ), slice_


def _coils(side: int, tilt: Any) -> Array:
    y, x = np.indices((side, side)) * 2 / side - 1
    away = np.stack([x + 1j * y - 1.7 * 1j**coil for coil in range(4)]) + tilt
    return 1 / away / jnp.linalg.norm(1 / away, axis=0, keepdims=True)


def cartesian(draw: Draw, at: Shift, *, prior: str = "tv", **limits: Any) -> tuple[Array, Array]:
    side = len(draw.picture)
    image = draw.picture * np.exp(1j * np.linspace(0, 2, side))[None]
    lines = (np.arange(side) % 4 == 0) | (abs(np.arange(side) - side // 2) < 3)
    mask = np.broadcast_to(lines[:, None], image.shape)
    coil_images = jnp.fft.ifftshift(_coils(side, 0) * image[None], (1, 2))
    kspace = jnp.fft.fftshift(jnp.fft.fft2(coil_images, norm="ortho"), (1, 2))
    kspace += 0.02 * draw.noise(kspace.shape, at, is_complex=True)
    maps, mu = _coils(side, 0.2 + at.operator), 0.01 * jnp.exp(at.mu)
    return pj.mri.reconstruct(kspace, maps, mask=mask, prior=prior, mu=mu, **limits), image


def radial(draw: Draw, at: Shift, *, mu: Any = 1e-3, **limits: Any) -> tuple[Array, Array]:
    """The samples lie further along each spoke than stated, as with a gradient delay."""
    side = len(draw.picture)
    angles, radii = np.linspace(0, np.pi, 2 * side // 3, endpoint=False), np.arange(2 * side) / 2 - side / 2
    directions = np.stack([np.cos(angles), np.sin(angles)], -1)[:, None]
    points, true = ((radii[None, :, None] + delay) * directions for delay in (0.1 + at.operator, 0.25))
    kspace = pj.ops.NUFFT(true, (side, side)) @ draw.picture
    kspace += 0.02 * draw.noise(kspace.shape, at, is_complex=True)
    layout = {"axes": "kk", "trajectory": points, "shape": (side, side), "units": "fov"}
    mu = mu if isinstance(mu, str) else mu * jnp.exp(at.mu)
    return pj.mri.reconstruct(kspace, mu=mu, **layout, **limits), draw.picture


CASES: dict[str, Case] = {
    "lasso": sparse("mu", 0.05),
    "complex ℓ1, `delta=`": sparse("delta", 0.4, is_complex=True),
    "non-negative ℓ1, `nu=`": sparse("nu", 1.5, partial(pj.L1, nonneg=True)),
    "Huber fit, own prox": sparse("mu", 0.05, _elastic_net, fit=pj.fits.Huber(0.03)),
    "`path`, with an offset": sparse("mu", 0.05, solve=_path, fit=pj.fits.Squares(offset=True)),
    "`reweighted`": sparse("mu", 0.1, solve=partial(pj.reweighted, rounds=2)),
    "blurred spikes": spikes,
    "wavelets": masked(_wavelets, 0.03),
    "TV, `Ax = b`": masked(lambda w: pj.TV(weights=w), None),
    "low rank and groups": masked(lambda w: pj.LowRank(0) + pj.GroupL1(1, 0.1 * w[:, 0]), 0.1),
    "`Parts`, second-order TV": parts,
    "`reconstruct`, signal": signal,
    "`reconstruct`": sensed,
    "`reconstruct`, colour": partial(sensed, colour=True),
    "`deblur`": deblurred,
    "`deblur`, Poisson": partial(deblurred, photons=2000),
    "CT": ct,
    "Cartesian MRI": cartesian,
    "Cartesian MRI, wavelets": partial(cartesian, prior="wavelet"),
    "radial MRI": radial,
    "radial MRI, μ chosen": partial(radial, mu="auto"),
}
