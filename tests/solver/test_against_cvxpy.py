"""A subset of ``experiments.certificates``: each model and each prior at least once, real and complex."""

import pytest

import palmjax as pj
from experiments.reference import MATRICES, MORE_MATRICES, draw

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::palmjax.ConvergenceWarning"),
]


@pytest.mark.parametrize(
    ("model", "prior", "is_complex"),
    [
        ("exact", "l1", True),
        ("delta", "weighted", False),
        ("nu", "l1", False),
        ("mu", "nonneg", True),
        ("delta", "basis", True),
        ("exact", "frame", False),
        ("mu", "group", True),
        ("nu", "tv", True),
        ("delta", "bounded tv", False),
        ("mu", "own prox", False),
        ("weighted", "free entries", True),
        ("offset", "bounded l1", False),
        ("poisson", "nonneg", False),
        ("huber", "l1", False),
    ],
)
def test_converged_means_optimal(model, prior, is_complex):
    for seed, matrix in enumerate(MATRICES + MORE_MATRICES):
        case = draw(model, prior, is_complex, matrix, seed)
        optimum = case.optimum()
        for max_iter in (30, 100, 10_000):
            solution = pj.solve(case.A, case.b, tol=1e-6, max_iter=max_iter, **case.options)
            if solution.converged:
                assert case.objective(solution.x) == pytest.approx(optimum, rel=1e-5)
                assert case.violation(solution.x) < 1.01e-6
            else:
                assert solution.status == pj.Status.ITERATION_LIMIT
                assert solution.iterations == max_iter
        assert solution.converged or (model, matrix) == ("nu", "ill-conditioned")
