"""Whether ``converged`` can be trusted: seeded random problems against CVXPY with Clarabel.

    python -m experiments.certificates [--fits | --wide | --free]

Every model and prior, real and complex, meets four kinds of matrix; with ``--fits``, weighted squares, an
offset, Poisson and Huber meet five, and more priors. Each problem is solved at ``tol=1e-6``,
in full and cut short three times. A certificate is false if the objective is off by more than 1e-5, or the
constraint by more than ``tol``. ``--wide`` takes lassos of 1,280 unknowns, which are tried on working sets.

``--free`` takes priors that leave directions free, which the matrix sees at 1e-1 to 1e-8 of its norm, in both
precisions, stored and matrix-free. A certificate is false there if the objective is over ``tol`` too high.
"""

import itertools
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable

import jax
import numpy as np

import palmjax as pj
from experiments import report, weakly_seen
from experiments.reference import FITS, MATRICES, MODELS, MORE_MATRICES, MORE_PRIORS, PRIORS, ROWS, SIZE, draw


def free_directions() -> list[dict[str, object]]:
    """A solve has diverged if it ends above its start, or not finite."""
    counts: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    kinds = itertools.product(weakly_seen.PRIORS, (np.float64, np.float32), (True, False))
    for number, (prior, dtype, is_dense) in enumerate(kinds):
        jax.clear_caches()
        count = counts[prior, dtype.__name__]
        models = np.roll(list(weakly_seen.MODELS), -3 * number)[:3]
        cases = itertools.product(models, range(1, 9), (1e-4, 1e-6) if dtype is np.float64 else (1e-4,))
        for index, (model, decade, tol) in enumerate(cases):
            case = weakly_seen.draw(model, prior, 10.0**-decade, dtype, is_dense, 100 * number + index)
            if (optimum := case.optimum()) is None:
                count["no reference"] += 1
                continue
            solution = pj.solve(case.A, case.b, tol=tol, **case.options)
            objective, start = case.objective(solution.x), case.objective(np.zeros(weakly_seen.SIZE))
            error, violation = 1 - optimum / objective, case.violation(solution.x, tol)
            is_false = bool(solution.converged) and not max(error, violation) <= 1.01 * tol
            has_diverged = not (
                objective <= start if start else violation <= 1.01 * case.violation(0 * solution.x, tol)
            )
            if is_false or has_diverged:
                print(
                    f"{is_false=}: {model}, {prior}, {dtype.__name__}, {is_dense=}, {decade=}, {error=:.1e}"
                )
            count.update(problems=1, converged=int(solution.converged), false=is_false, diverged=has_diverged)
    columns = ("problems", "converged", "false", "diverged", "no reference")
    return [
        {"prior": prior, "type": dtype, **{column: count[column] for column in columns}}
        for (prior, dtype), count in counts.items()
    ]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--draws", type=int, default=4, help="for each combination; 4 gives 1,152 problems")
    family = parser.add_mutually_exclusive_group()
    family.add_argument("--fits", action="store_true", help="the fits of palmjax.fits, in 1,040 problems")
    family.add_argument("--wide", action="store_true", help="wide lassos, in 120 problems")
    family.add_argument("--free", action="store_true", help="weakly seen free directions, in 1,152 problems")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # 72 small programs: compiling is all the cost
    warnings.simplefilter("ignore", pj.ConvergenceWarning)
    if arguments.free:
        report.table(arguments.output / "certificates-free.md", free_directions())
        return

    counts: dict[str, Counter[str]] = defaultdict(Counter)
    worst: dict[str, float] = defaultdict(float)
    name, shape, limits, draws = "certificates", (ROWS, SIZE), [20, 100, 500, 10_000], range(arguments.draws)
    cases: Iterable[tuple[str, str, bool, str, int]]
    if arguments.fits:
        name, kinds = "certificates-fits", [(prior, False) for prior in PRIORS + MORE_PRIORS] + [("l1", True)]
        cases = (
            (fit, prior, is_complex and fit != "poisson", matrix, number)
            for fit, (prior, is_complex), matrix, number in itertools.product(
                FITS, kinds, MATRICES + MORE_MATRICES, draws
            )
        )
    elif arguments.wide:
        name, shape = "certificates-wide", (80, 1280)
        limits = [800, 10_000]  # Working sets are not tried within fewer steps.
        priors = "l1", "weighted", "nonneg"
        cases = itertools.product(["mu"], priors, (False, True), MATRICES + MORE_MATRICES, draws)
    else:
        cases = itertools.product(MODELS, PRIORS, (False, True), MATRICES, draws)
    for seed, (model, prior, is_complex, matrix, _) in enumerate(cases):
        if seed % 200 == 199:  # thousands of loaded programs exhaust the memory maps of a process
            jax.clear_caches()
        case = draw(model, prior, is_complex, matrix, seed, shape)
        if (optimum := case.optimum()) is None:
            counts[matrix]["no reference"] += 1
            continue
        for max_iter in limits:
            solution = pj.solve(case.A, case.b, tol=1e-6, max_iter=max_iter, **case.options)
            counts[matrix]["solves"] += 1
            if solution.converged:
                error = abs(case.objective(solution.x) / optimum - 1)
                worst[matrix] = max(worst[matrix], error)
                if not error <= 1e-5 or case.violation(solution.x) > 1.01e-6:
                    counts[matrix]["false"] += 1
                    print(f"false: {model}, {prior}, {is_complex=}, {matrix}, {seed=}, {error=:.1e}")
                break
        if not solution.converged:
            print(
                f"{pj.Status(int(solution.status)).name}: {model}, {prior}, {is_complex=}, {matrix}, {seed=}"
            )
        counts[matrix].update(problems=1, converged=int(solution.converged))

    columns = ("problems", "converged", "solves", "false", "no reference")
    rows = [
        {
            "matrix": matrix,
            **{column: count[column] for column in columns},
            "worst certified error": f"{worst[matrix]:.1e}",
        }
        for matrix, count in counts.items()
    ]
    report.table(arguments.output / f"{name}.md", rows)


if __name__ == "__main__":
    main()
