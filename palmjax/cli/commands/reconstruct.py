"""``palmjax reconstruct``: images from measurement files, or from a single-pixel camera's counts."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import palmjax as pj
from palmjax.cli.commands import options
from palmjax.cli.runtime import cluster
from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.jobs import BYTES_PER_SAMPLE, Job, Task, Work
from palmjax.cli.runtime.models import model_files, read_model
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import Lines, Row, describe_shape

EXAMPLES = options.examples(
    "palmjax reconstruct photo.npz -o out.png",
    "palmjax reconstruct photo.npz -o out.png --reference photo.png --figure side.png",
    "palmjax reconstruct photo.npz -o out.tif --model natural",
    "palmjax reconstruct measured/ -o out/ --reference photos/ --report scores.csv",
    "palmjax reconstruct counts.csv --patterns P.mat --shape 32 32 -o out.png --noise poisson",
)


def reconstruct(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="MEASUREMENTS",
            help="A file from palmjax sense, or the counts for --patterns; or a folder of them.",
        ),
    ],
    output: options.Output,
    patterns: Annotated[
        Path | None,
        options.file("The patterns that gave the counts: a matrix with one in each row, or a stack."),
    ] = None,
    shape: Annotated[
        tuple[int, int] | None,
        typer.Option(min=1, metavar="H W", help="The shape of a pattern in a matrix; by default, square."),
    ] = None,
    column_major: Annotated[
        bool,
        typer.Option("--column-major", help="The matrix takes pixels column by column, as MATLAB's x(:)."),
    ] = False,
    noise: options.Noise = None,
    offset: Annotated[
        bool, typer.Option("--offset", help="The counts hold an unknown constant, such as stray light.")
    ] = False,
    reference: options.Reference = None,
    figure: options.Figure = None,
    mu: options.Mu = None,
    impulses: Annotated[bool, typer.Option("--impulses", help="Remove salt-and-pepper noise too.")] = False,
    model: options.Model = None,
    tol: options.Tolerance = None,
    max_iter: options.MaxIter = None,
    format: options.Format = None,
    force: options.Force = False,
    report: options.Report = None,
    coordinator: cluster.Coordinator = None,
    processes: cluster.Processes = None,
    rank: cluster.Rank = None,
    bind: cluster.Bind = None,
    launcher: cluster.Launcher = None,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Recover images from their measurements.

    Arrays and .tif keep the values as they are. Other pictures have 8 bits; a note says if the image had to
    be scaled to fit. A volume gives a .tif its pages, and other pictures its slices side by side.
    """
    tuning = options.tuning(model, mu=mu, impulses=impulses, tol=tol, max_iter=max_iter)
    if patterns is None and (shape or column_major or noise or offset):
        raise UsageError("--shape, --column-major, --noise and --offset describe counts, and need --patterns")
    if offset and noise not in (None, "gaussian"):
        raise UsageError("--offset goes with Gaussian noise only")
    peers = cluster.Cluster(coordinator, processes, rank, bind, launcher).sharing(source)
    with running(json, quiet, peers) as terminal:
        from palmjax.cli.runtime.folders import run_task

        net, shared = read_model(model), [*filter(None, [patterns]), *model_files(model)]

        def compute(m: pj.Measurements, progress: Any) -> tuple[Any, pj.Report]:
            if net is not None and m.scheme is not None:
                return pj.reconstruct(m, model=net, progress=progress), _unvalidated(net)
            return pj.reconstruct(m, model=net, report=True, progress=progress, **tuning)

        if patterns is None:
            prepare = functools.partial(_prepare, pj.files.read_measurements, model, impulses, False)
            task = Task("Reconstructing", prepare, compute, "measurements", ".png")
        else:
            read = _counts_reader(patterns, shape, column_major, options.fit(noise, offset))
            prepare = functools.partial(_prepare, read, model, impulses, True)
            task = Task("Reconstructing", prepare, compute, "arrays", ".png")
        run_task(task, Job(source, output, force, report, format, reference, figure, shared), terminal)


def _unvalidated(net: "pj.Unrolled") -> "pj.Report":
    """For a network on a scheme of `sense`, which its scope covers.

    A full report would also solve by total variation, which takes many times as long as the network.
    """
    import jax.numpy as jnp

    zero, layers = jnp.zeros(()), jnp.int32(net.layers)
    return pj.Report(status=jnp.int32(pj.Status.CONVERGED), iterations=layers, gap=zero, violation=zero)


def _counts_reader(
    patterns: Path, shape: tuple[int, int] | None, column_major: bool, fit: "pj.fits.Fit"
) -> "Callable[[Path], pj.Measurements]":
    """For a single-pixel camera, whose patterns are read once for a whole folder."""

    @functools.cache
    def camera(count: int) -> pj.ops.Operator:
        matrix, grid = pj.files.read_patterns(patterns, count, shape=shape, column_major=column_major)
        if isinstance(fit, pj.fits.Poisson) and matrix.min() < 0:
            cause = "has negative entries, so its counts are differences and not Poisson; leave out --noise"
            raise pj.files.FileError(patterns, cause)
        return pj.ops.as_operator(matrix) @ pj.ops.Reshape(grid, matrix.shape[1])

    def read(path: Path) -> pj.Measurements:
        counts = pj.files.read_counts(path)
        A = camera(len(counts)) if counts.ndim == 1 else pj.ops.Columns(camera(len(counts)), 3)
        return pj.Measurements(A, counts, bounds=(0, None), fit=fit)  # Light is never negative.

    return read


def _prepare(
    read: "Callable[[Path], pj.Measurements]", model: str | None, impulses: bool, is_counts: bool, job: Job
) -> Work:
    import jax

    from palmjax.cli.runtime import results

    m = read(job.source)
    pj.files.check_memory(job.source, BYTES_PER_SAMPLE * (samples := m.operator.shape[1]))
    dtype = jax.eval_shape(m.operator.adjoint, m.b).dtype
    pj.files.check_result_output(job.output, job.inputs, shape=m.shape, dtype=dtype)
    if job.figure is not None and len(m.shape) not in (2, 3):
        raise UsageError(f"--figure draws pictures and volumes, not a result of shape {m.shape}")
    reference = None if job.reference is None else pj.files.read_reference(job.reference, m.shape)

    def save(result: Any) -> tuple[Row, Lines]:
        image, report = results.checked(job, result)
        pj.files.write_result(job.output, image, bounds=None if is_counts else m.bounds, stretch=is_counts)
        row, lines = results.describe(image, report, model, reference, impulses=impulses)
        if job.figure is not None:
            results.draw(job.figure, results.back_projection(m), image, row, reference)
        size = f"{describe_shape(m.shape)}, measured at {100 * m.ratio:.3g} %"
        return {"ratio": m.ratio} | row, [("image", size), *lines]

    return Work(m, save, samples)
