import math

import jax
import numpy as np
import pytest

from palmjax.core.blocks import power_of_two


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_scale_is_the_power_of_two_at_or_below_its_number(dtype, x64):
    info = np.finfo(dtype)
    numbers = np.array([info.tiny, 3e-20, 0.75, 1, 2 - info.eps, 2, 5e30, info.max], dtype)
    assert power_of_two(numbers).tolist() == [math.ldexp(0.5, math.frexp(x)[1]) for x in numbers]
    assert power_of_two(np.array([0, np.inf, np.nan], dtype)).tolist() == [1, 1, 1]
    assert jax.grad(power_of_two)(dtype(3)) == 0
