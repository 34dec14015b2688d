"""What the one route promises to every field: its report, its warnings, and stacks of slices."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import palmjax as pj
from palmjax.solver.arguments import pose
from palmjax.solver.report import Doubt
from palmjax.solver.run import Solver
from palmjax.solver.stacks import run_stack
from tests.helpers import sparse_problem

A, X, B = sparse_problem(np.random.default_rng(0), dtype=np.float32)
NOISE = np.random.default_rng(1).standard_normal((3, len(B)), np.float32)
STACK = B * np.float32([[0.5], [2], [1]]) + 0.01 * NOISE


def test_a_report_at_a_given_mu_measures_the_noise_and_leaves_x_as_it_is():
    plain, reported = (pj.solve(A, STACK[2], mu=0.02, report=report) for report in (False, True))
    assert_array_equal(plain.x, reported.x)
    assert plain.holdout is None
    assert reported.holdout < 0.2
    assert 0.005 < reported.noise < 0.02
    assert reported.warnings == []
    assert type(reported.report) is pj.Report


def test_the_report_holds_the_words_of_each_warning():
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = pj.solve(A, NOISE[0], mu=0.02, max_iter=10, report=True)
    assert [each.category for each in caught] == [pj.ConvergenceWarning, pj.ModelWarning]
    assert [str(each.message) for each in caught] == solution.warnings
    assert {each.filename for each in caught} == {__file__}


def test_a_nan_is_not_told_to_iterate_longer():
    solutions = jax.vmap(lambda b: pj.solve(A, b, mu=0.1))(np.stack([B, B * np.nan]))
    (warning,) = solutions.warnings
    assert warning.startswith("Not converged in 1 of 2 items; item 1")
    assert "NaN" in warning
    assert "max_iter" not in warning


def slices(stack, mu, max_iter=1000, **options):
    def posed(b):
        doubt = Doubt(b.max() > 1.5 * B.max(), "it reaches {:.1f}", (b.max(),))
        return pose(A, b, None, mu=mu).replace(doubts=(doubt,)), Solver(1e-4, max_iter)

    return run_stack(posed, stack, leading=1, **options)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["concrete", "traced"])
def test_slices_share_the_mu_of_the_leading_one(transform):
    images, report = transform(lambda stack: slices(stack, "auto"))(STACK)
    leading = pj.solve(A, STACK[1], mu="auto")
    assert report.converged.shape == report.mu.shape == ()
    assert_allclose([report.mu, report.holdout], [leading.mu, leading.holdout], rtol=1e-2)
    assert_allclose(images, [pj.solve(A, b, mu=float(report.mu)).x for b in STACK], atol=5e-3)
    assert report.warnings == [f"it reaches {STACK[1].max():.1f}"]


def test_a_stack_has_converged_only_if_every_slice_has():
    _, report = slices(STACK * np.float32([[1], [1e-6], [1e-6]]), 0.1, max_iter=10)
    assert report.slices.converged.tolist() == [False, True, True]
    assert not report.converged
    assert report.warnings[0].startswith("Not converged in 1 of 3 slices; slice 0 ended after 10 iterations")
