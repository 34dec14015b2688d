"""``palmjax solve``: its options, and its result in words."""

import time
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import palmjax as pj
from palmjax.cli.commands import options
from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import Lines, Row, Terminal, columns, counted

EXAMPLES = options.examples(
    "palmjax solve A.npy b.npy -o x.npy",
    "palmjax solve problem.mat:A problem.mat:b -o x.mat --mu 0.01 --debias",
    "palmjax solve A.npy b.npy -o x.npy --mu auto",
    "palmjax solve A.mtx b.csv -o x.csv --delta 0.1 --nonneg --figure x.png",
    "palmjax solve A.mat b.mat -o x.tif --prior tv --shape 64x64 --column-major --bounds 0 1",
)

_MOST_ROWS = 20


def _shape(text: str) -> tuple[int, ...]:
    sizes = text.lower().replace("×", "x").replace(",", "x").split("x")
    if not all(size.strip().isdecimal() and int(size) > 0 for size in sizes):
        raise typer.BadParameter(f"{text} is not a shape such as 64x48")
    return tuple(map(int, sizes))


def solve(
    matrix: Annotated[
        Path, typer.Argument(metavar="A", help="A dense or sparse matrix; file.mat:name picks an array.")
    ],
    data: Annotated[
        Path, typer.Argument(metavar="B", help="A vector, or one right-hand side in each column.")
    ],
    output: Annotated[Path, options.output("Where to write x.")],
    mu: Annotated[
        Any,
        options.number(
            "M|auto",
            "Minimise P(x) + ‖Ax − b‖² / (2M); auto takes the M that best predicts held-out rows.",
            lambda text: text if text == "auto" else options.non_negative(text),
        ),
    ] = None,
    delta: Annotated[float | None, options.number("D", "Minimise P(x) subject to ‖Ax − b‖₂ ≤ D.")] = None,
    nu: Annotated[float | None, options.number("N", "Minimise P(x) + ‖Ax − b‖₁ / N, for outliers.")] = None,
    prior: Annotated[
        Literal["l1", "group", "tv", "tv2"],
        typer.Option(
            metavar="l1|group|tv|tv2",
            help="P: sparse, sparse in whole rows (all columns at once), flat in pieces, or smooth.",
        ),
    ] = "l1",
    weights: Annotated[
        Path | None,
        options.file("One weight for each entry, coefficient or group; or the word scales, for a wavelet."),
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
    tol: Annotated[float, options.number("T", "The relative duality gap to reach.", options.positive)] = 1e-4,
    max_iter: Annotated[int, typer.Option(min=1, metavar="N", help="The most iterations to take.")] = 10_000,
    figure: Annotated[Path | None, options.file("Plot x and the convergence (.png, .pdf, .svg).")] = None,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Find a sparse x from a matrix A and data b = Ax.

    Minimises a prior P(x) in float64: subject to Ax = b, or as --mu, --delta or --nu says. If it does not
    converge, it still writes x, and exits with status 3.
    """
    fits = {name: value for name, value in (("mu", mu), ("delta", delta), ("nu", nu)) if value is not None}
    is_tv = prior in ("tv", "tv2")
    for is_wrong, cause in [
        (len(fits) > 1, "give at most one of --mu, --delta and --nu"),
        (is_tv and basis is not None, "--basis goes with --prior l1 or group, not tv"),
        (prior == "group" and nonneg, "--nonneg goes with --prior l1 or tv, not group"),
        (not is_tv and bounds is not None, "--bounds needs --prior tv; for l1 there is --nonneg"),
        (nonneg and bounds is not None, "give --nonneg or --bounds, not both"),
        (bounds is not None and not bounds[0] < bounds[1], "--bounds needs LOW below HIGH"),
        (column_major and shape is None, "--column-major needs --shape"),
        (debias and is_tv, "--debias goes with --prior l1 or group, not tv"),
        (debias and nonneg, "--debias could make entries negative; it does not go with --nonneg"),
        (reweight and prior == "group" and basis, "--reweight cannot take --prior group with a --basis"),
    ]:
        if is_wrong:
            raise UsageError(cause)
    with running(json, quiet) as terminal:
        import jax

        from palmjax.cli.commands.systems import Options, read_system, solve_columns

        signal = prior, weights, basis, nonneg, bounds, shape, column_major
        given = Options(*signal, fits, tol, max_iter, reweight, debias, history=figure is not None)
        inputs = [matrix, data, *given.files]
        pj.files.check_result_output(output, inputs)
        if figure is not None:
            pj.files.check_output(figure, "figure", inputs, [output])
        device = "cpu" if jax.default_backend() == "tpu" else None  # A TPU has no float64.
        with jax.enable_x64(True), jax.default_device(device):
            system = read_system(matrix, data, given)
            system.check_output(output, inputs)
            count, start = system.b.shape[1], time.perf_counter()
            with terminal.progress("Solving" + f" {count:,} columns" * (count > 1)) as progress:
                x, rows, histories = solve_columns(system, given, progress)
            seconds = round(time.perf_counter() - start, 3)
        pj.files.write_result(output, x)
        if figure is not None:
            title = "Solution" + f" for column 1 of {count}" * (count > 1)
            pj.files.write_solution_figure(figure, x[..., 0] if count > 1 else x, title, histories, tol)
        _print_result(rows, seconds, output, terminal)


def _print_result(rows: list[Row], seconds: float, output: Path, terminal: Terminal) -> None:
    ending: Lines = [("time", f"{seconds:.2f} s"), ("wrote", output)]
    fields = {"output": output, "seconds": seconds}
    if len(rows) == 1:
        terminal.result(rows[0] | fields, columns([*_cells(rows[0]).items(), *ending]))
        terminal.verdict(rows[0])
        return
    # If there are too many to show, those that failed come first, and then those in doubt.
    worst_first = sorted(range(len(rows)), key=lambda at: (rows[at]["converged"], not rows[at]["warning"]))
    shown, hidden = sorted(worst_first[:_MOST_ROWS]), worst_first[_MOST_ROWS:]
    table = columns([("column", *_cells(rows[0])), *((at + 1, *_cells(rows[at]).values()) for at in shown)])
    table += [f"and {len(hidden):,} more, which --json lists"] * bool(hidden)
    ending.insert(0, ("converged", f"{sum(row['converged'] for row in rows):,} of {len(rows):,}"))
    verdict = {name: rows[worst_first[0]][name] for name in ("status", "converged")}
    terminal.result(verdict | fields | {"columns": rows}, [*table, "", *columns(ending)])
    for at in shown:
        terminal.verdict(rows[at], f"column {at + 1}")
    if more := sum(bool(rows[at]["warning"]) for at in hidden):
        terminal.note(f"--json has the warnings of {counted(more, 'more column')}")


def _cells(row: Row) -> dict[str, str]:
    cells = {
        "status": row["status"].replace("_", " "),
        "iterations": f"{row['iterations']:,}",
        "gap": f"{row['gap']:.1e}",
        "violation": f"{row['violation']:.1e}",
        "residual": f"{row['residual']:.4g}",
        "objective": f"{row['objective']:.6g}",
        "non-zeros": f"{row['nonzeros']:,} of {row['size']:,}",
    }
    if row["holdout"] is not None:
        cells |= {
            "mu": f"{row['mu']:.3g}",
            "held out": f"{row['holdout']:.3f}",
            "noise": f"{row['noise']:.3g}",
        }
    return cells
