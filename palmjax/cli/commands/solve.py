"""``palmjax solve``: its options, and its result in words."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from palmjax.cli.commands import options
from palmjax.cli.runtime.failures import ExitCode, UsageError
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import Terminal, columns, counted

if TYPE_CHECKING:
    from palmjax.cli.runtime.jobs import Row

EXAMPLES = options.examples(
    "palmjax solve A.npy b.npy -o x.npy",
    "palmjax solve problem.mat:A problem.mat:b -o x.mat --mu 0.01 --debias",
    "palmjax solve A.mtx b.csv -o x.csv --delta 0.1 --nonneg --figure x.png",
    "palmjax solve A.mat b.mat -o x.tif --prior tv --shape 64x64 --column-major --bounds 0 1",
)

_MOST_ROWS = 20
_ADVICE = {
    "iteration_limit": "it reached the iteration limit; raise --max-iter, or loosen --tol",
    "non_finite": "it met NaN or infinity; check the scale of A, b and the options",
    "infeasible": "no x meets the constraints; for noisy data use --mu, or a large enough --delta",
    "stalled": "it stalled at the precision of float64; loosen --tol",
    "undetermined": "A barely sees a direction that the prior leaves free; give it a weight or bounds",
    "wrong_adjoint": "the operator fails the dot test",
}


def _shape(text: str) -> tuple[int, ...]:
    sizes = text.lower().replace("×", "x").replace(",", "x").split("x")
    if not all(size.strip().isdecimal() and int(size) > 0 for size in sizes):
        raise typer.BadParameter(f"{text} is not a shape such as 64x48")
    return tuple(map(int, sizes))


def _number(metavar: str, help: str) -> Any:
    return typer.Option(parser=options.non_negative, metavar=metavar, help=help)


def solve(
    matrix: Annotated[
        Path, typer.Argument(metavar="A", help="A dense or sparse matrix; file.mat:name picks an array.")
    ],
    data: Annotated[
        Path, typer.Argument(metavar="B", help="A vector, or one right-hand side in each column.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="Where to write x.")],
    mu: Annotated[float | None, _number("M", "Minimise P(x) + ‖Ax − b‖² / (2M).")] = None,
    delta: Annotated[float | None, _number("D", "Minimise P(x) subject to ‖Ax − b‖₂ ≤ D.")] = None,
    nu: Annotated[float | None, _number("N", "Minimise P(x) + ‖Ax − b‖₁ / N, for outliers in b.")] = None,
    prior: Annotated[
        Literal["l1", "group", "tv"],
        typer.Option(
            metavar="l1|group|tv",
            help="P: sparse, sparse in whole rows (all columns at once), or flat in pieces.",
        ),
    ] = "l1",
    weights: Annotated[
        Path | None, typer.Option(metavar="FILE", help="One weight for each entry, coefficient or group.")
    ] = None,
    basis: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|FILE",
            help="Make Wx sparse; W is dct, fft, hadamard, a wavelet such as db4, or a matrix.",
        ),
    ] = None,
    nonneg: Annotated[bool, typer.Option("--nonneg", help="Keep x real and non-negative.")] = False,
    bounds: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="For tv: keep x in this range; inf and -inf mean no bound."),
    ] = None,
    shape: Annotated[
        Any, typer.Option(parser=_shape, metavar="HxW", help="The shape of x, which A takes row by row.")
    ] = None,
    column_major: Annotated[
        bool, typer.Option("--column-major", help="A takes x column by column, as MATLAB's x(:).")
    ] = False,
    reweight: Annotated[
        int, typer.Option(min=0, metavar="ROUNDS", help="Solve again, with less weight on large entries.")
    ] = 0,
    debias: Annotated[bool, typer.Option("--debias", help="Refit the non-zeros by least squares.")] = False,
    tol: Annotated[
        float, typer.Option(parser=options.positive, metavar="T", help="The relative duality gap to reach.")
    ] = 1e-4,
    max_iter: Annotated[int, typer.Option(min=1, metavar="N", help="The most iterations to take.")] = 10_000,
    figure: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Plot x and the convergence (.png, .pdf, .svg).")
    ] = None,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Find a sparse x from a matrix A and data b = Ax.

    Minimises a prior P(x) in float64: subject to Ax = b, or as --mu, --delta or --nu says. If it does not
    converge, it still writes x, and exits with status 3.
    """
    fits = {name: value for name, value in (("mu", mu), ("delta", delta), ("nu", nu)) if value is not None}
    for is_wrong, cause in [
        (len(fits) > 1, "give at most one of --mu, --delta and --nu"),
        (prior == "tv" and basis is not None, "--basis goes with --prior l1 or group, not tv"),
        (prior == "group" and nonneg, "--nonneg goes with --prior l1 or tv, not group"),
        (prior != "tv" and bounds is not None, "--bounds needs --prior tv; for l1 there is --nonneg"),
        (nonneg and bounds is not None, "give --nonneg or --bounds, not both"),
        (bounds is not None and not bounds[0] < bounds[1], "--bounds needs LOW below HIGH"),
        (column_major and shape is None, "--column-major needs --shape"),
        (debias and prior == "tv", "--debias goes with --prior l1 or group, not tv"),
        (debias and nonneg, "--debias could make entries negative; it does not go with --nonneg"),
        (reweight and prior == "group" and basis, "--reweight cannot take --prior group with a --basis"),
    ]:
        if is_wrong:
            raise UsageError(cause)
    with running(json, quiet) as terminal:
        import jax

        from palmjax.cli.tasks.columns import Method, solve_columns
        from palmjax.cli.tasks.figures import check_figure_output, write_solution
        from palmjax.cli.tasks.system import SignalOptions, check_solution_output, read_system, write_x
        from palmjax.files.arrays import check_array_output

        model = SignalOptions(prior, weights, basis, nonneg, bounds, shape, column_major)
        inputs = [matrix, data, *model.files]
        check_array_output(output, inputs)
        if figure is not None:
            check_figure_output(figure, inputs, [output])
        with jax.enable_x64(True):
            system = read_system(matrix, data, model)
            check_solution_output(output, inputs, system)
            method = Method(fits, tol, max_iter, reweight, debias, history=figure is not None)
            start = time.perf_counter()
            xs, rows, histories = solve_columns(system, method, terminal)
            seconds = round(time.perf_counter() - start, 3)
        x = system.arrange(xs)
        write_x(output, x)
        if figure is not None:
            many = system.count > 1
            title = f"Solution for column 1 of {system.count}" if many else "Solution"
            write_solution(figure, x[..., 0] if many else x, title, histories, tol)
        _report(rows, seconds, output, terminal)


def _report(rows: "list[Row]", seconds: float, output: Path, terminal: Terminal) -> None:
    failed = [row for row in rows if not row["converged"]]
    ending = [("time", f"{seconds:.2f} s"), ("wrote", output)]
    fields = {"output": output, "seconds": seconds}
    if len(rows) == 1:
        terminal.result(rows[0] | fields, columns([*_cells(rows[0]).items(), *ending]))
    else:
        count = ("converged", f"{len(rows) - len(failed):,} of {len(rows):,}")
        status = (failed or rows)[0]["status"]
        fields = {"status": status, "converged": not failed, **fields, "columns": rows}
        terminal.result(fields, [*_table(rows), "", *columns([count, *ending])])
    if failed:
        where = f" in {counted(len(failed), 'column')} of {len(rows):,}" if len(rows) > 1 else ""
        advice = "; or ".join(dict.fromkeys(_ADVICE[row["status"]] for row in failed))
        terminal.error(f"not converged{where}: {advice}. The best point found is in {output}")
        raise typer.Exit(ExitCode.NOT_CONVERGED)


def _cells(row: "Row") -> dict[str, str]:
    return {
        "status": row["status"].replace("_", " "),
        "iterations": f"{row['iterations']:,}",
        "gap": f"{row['gap']:.1e}",
        "violation": f"{row['violation']:.1e}",
        "residual": f"{row['residual']:.4g}",
        "objective": f"{row['objective']:.6g}",
        "non-zeros": f"{row['nonzeros']:,} of {row['size']:,}",
    }


def _table(rows: "list[Row]") -> list[str]:
    """If there are too many to show, those that failed come first."""
    shown = sorted(sorted(range(len(rows)), key=lambda index: rows[index]["converged"])[:_MOST_ROWS])
    lines = columns([("column", *_cells(rows[0])), *((i + 1, *_cells(rows[i]).values()) for i in shown)])
    return lines + [f"and {len(rows) - len(shown):,} more, which --json lists"] * (len(rows) > len(shown))
