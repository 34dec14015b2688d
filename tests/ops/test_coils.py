import numpy as np
import pytest

import palmjax as pj
from tests.helpers import normal, relative_error
from tests.mri.phantoms import fft, ifft


@pytest.mark.parametrize("shape", [(6, 5), (3, 4, 7)])
def test_operator_is_the_centred_orthonormal_model(rng, shape):
    axes, mask = tuple(range(-len(shape), 0)), rng.random(shape) < 0.5
    x, maps, y = (normal(rng, each, np.complex64) for each in (shape, (2, *shape), (2, *shape)))
    A = pj.mri.operator(mask, maps)
    assert relative_error(A @ x, mask * fft(maps * x, axes)) < 1e-5
    assert relative_error(A.H @ y, (maps.conj() * ifft(mask * y, axes)).sum(0)) < 1e-5
    assert relative_error(pj.mri.operator(mask) @ x, mask * fft(x, axes)) < 1e-5


def test_uncentred_operator_is_the_plain_fft(rng):
    x, weights = normal(rng, (6, 5), np.float32), rng.random((6, 5))
    A = pj.mri.operator(weights, centred=False)
    assert relative_error(A @ x, weights * np.fft.fft2(x, norm="ortho")) < 1e-5


def test_maps_must_fit_the_mask():
    with pytest.raises(ValueError, match=r"maps must have shape \(coils"):
        pj.mri.operator(np.ones((6, 5), bool), np.ones((6, 5, 2)))
