import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from palmjax.files import FileError, read_counts, read_matrix, read_patterns, read_weights, write_array


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_column_major_matrix_comes_back_row_major(rng, form):
    A, x = rng.random((5, 24)), rng.random((2, 4, 3))
    write_array("A.mat", form(A))
    found = read_matrix("A.mat", shape=x.shape, column_major=True)
    assert type(found) is type(form(A))
    assert_allclose(found @ x.ravel(), A @ x.ravel("F"))
    patterns, shape = read_patterns("A.mat", 5, shape=(4, 6), column_major=True)
    assert_allclose(patterns @ x.ravel(), A @ x.reshape(shape).ravel("F"))


@pytest.mark.parametrize("order", "CF")
def test_weights_as_an_array_or_as_a_vector_in_the_order_of_x(rng, order):
    weights = rng.random((2, 3))
    for stored in (weights, weights.ravel(order), weights.ravel(order)[:, None]):
        np.save("w.npy", stored)
        assert_array_equal(read_weights("w.npy", (2, 3), column_major=order == "F"), weights)


def test_patterns_in_any_arrangement_and_counts_in_colour(rng):
    stack = rng.random((5, 4, 4))
    for stored in (stack, np.moveaxis(stack, 0, -1), stack.reshape(5, 16), stack.reshape(5, 16).T):
        np.save("P.npy", stored)
        patterns, shape = read_patterns("P.npy", 5)
        assert_array_equal(patterns.reshape(5, *shape), stack)
    with pytest.raises(FileError, match="each of 7 counts"):
        read_patterns("P.npy", 7)
    np.save("counts.npy", counts := rng.random((3, 5)))
    assert_array_equal(read_counts("counts.npy"), counts.T)
