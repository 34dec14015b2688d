"""Whether ``converged`` can be trusted: seeded random problems against CVXPY with Clarabel.

    python -m experiments.certificates [--fits | --wide]

Every model and prior, real and complex, meets four kinds of matrix; with ``--fits``, weighted squares, an
offset, Poisson and Huber meet five, and more priors. Each problem is solved at ``tol=1e-6``,
in full and cut short three times. A certificate is false if the objective is off by more than 1e-5, or the
constraint by more than ``tol``. ``--wide`` takes lassos of 1,280 unknowns, which are tried on working sets.
"""

import itertools
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable

import jax

import palmjax as pj
from experiments import report
from experiments.reference import FITS, MATRICES, MODELS, MORE_MATRICES, MORE_PRIORS, PRIORS, ROWS, SIZE, draw


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--draws", type=int, default=4, help="for each combination; 4 gives 1,152 problems")
    family = parser.add_mutually_exclusive_group()
    family.add_argument("--fits", action="store_true", help="the fits of palmjax.fits, in 1,040 problems")
    family.add_argument("--wide", action="store_true", help="wide lassos, in 120 problems")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # 72 small programs: compiling is all the cost
    warnings.simplefilter("ignore", pj.ConvergenceWarning)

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
