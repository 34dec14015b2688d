"""For ``palmjax solve``: from its files and options to the arguments of `palmjax.solve`, for each column."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pywt
from jax.tree_util import Partial

import palmjax as pj
from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.terminal import Progress, Row, report_fields
from palmjax.files import FileError
from palmjax.ops import DCT, FFT, Hadamard, Operator, Reshape, Wavelet, as_operator

_TRANSFORMS: dict[str, Callable[..., Operator]] = {"dct": DCT, "fft": FFT, "hadamard": Hadamard}

_BY_SCALE = Path("scales")  # No file of weights lacks a suffix.

# At once, on each device.
_MOST_COLUMNS = 64
_MOST_VALUES = 2**24


class Options(NamedTuple):
    """Those that describe ``x``, and then those that say how to solve."""

    prior: str
    weights: Path | None
    basis: str | None
    nonneg: bool
    bounds: tuple[float, float] | None
    shape: tuple[int, ...] | None
    column_major: bool
    fit: dict[str, Any]
    tol: float
    max_iter: int
    rounds: int
    debias: bool
    history: bool

    @property
    def basis_is_named(self) -> bool:
        return self.basis in (*_TRANSFORMS, *pywt.wavelist(kind="discrete"))

    @property
    def files(self) -> list[Path]:
        basis = None if self.basis is None or self.basis_is_named else Path(self.basis)
        return [path for path in (self.weights, basis) if path is not None and path != _BY_SCALE]


class System(NamedTuple):
    A: Operator
    b: np.ndarray
    """Always with a column for each right-hand side."""
    prior: pj.Prior
    basis: Operator | None
    is_joint: bool
    """Whether the prior makes the columns one problem."""
    column_values: int
    """The working memory of one column. A batch shares the matrix."""

    def check_output(self, path: Path, inputs: list[Path]) -> None:
        count, shape = self.b.shape[1], self.A.in_shape
        if pj.files.format_of(path).module == "picture" and (count > 1 or len(shape) == 1):
            needs = "one right-hand side" if count > 1 else "--shape HxW or HxWx3"
            raise FileError(path, f"a picture needs {needs}; or use .npy")
        dtype = jax.eval_shape(self.A.adjoint, self.b[:, 0]).dtype
        pj.files.check_result_output(path, inputs, shape=(*shape, count) if count > 1 else shape, dtype=dtype)


def read_system(matrix: Path, data: Path, options: Options) -> System:
    entries = pj.files.read_matrix(matrix, shape=options.shape, column_major=options.column_major)
    rows, unknowns = entries.shape
    b, shape = pj.files.read_columns(data, rows), options.shape or (unknowns,)
    pj.files.check_size(data, unknowns * b.shape[1] * b.itemsize)
    basis, is_joint = _basis(options, shape), options.prior == "group" and b.shape[1] > 1
    values = rows + unknowns + getattr(entries, "nnz", 0)  # A sparse product holds one for each non-zero.
    return System(_on(shape, entries), b, _prior(options, shape, basis, is_joint), basis, is_joint, values)


def _on(shape: tuple[int, ...], matrix: Any) -> Operator:
    return as_operator(matrix) if len(shape) == 1 else as_operator(matrix) @ Reshape(shape, matrix.shape[1])


def _colour_axis(shape: tuple[int, ...]) -> int | None:
    return 2 if shape[2:] == (3,) else None


def _basis(options: Options, shape: tuple[int, ...]) -> Operator | None:
    if options.basis is None:
        return None
    axes = tuple(axis for axis in range(len(shape)) if axis != _colour_axis(shape))
    if options.basis_is_named:
        named = _TRANSFORMS.get(options.basis)
        return Wavelet(shape, options.basis, axes=axes) if named is None else named(shape, axes=axes)
    if not pj.files.split_name(options.basis)[0].suffix:
        known = f"{', '.join(_TRANSFORMS)}, a wavelet such as haar, db4 or sym8, or a file"
        raise UsageError(f"--basis {options.basis} is unknown; use {known}")
    return _on(shape, pj.files.read_matrix(options.basis, shape=shape, column_major=options.column_major))


def _prior(options: Options, shape: tuple[int, ...], basis: Operator | None, is_joint: bool) -> pj.Prior:
    def weights(shape: tuple[int, ...]) -> np.ndarray | None:
        if (path := options.weights) == _BY_SCALE:
            if not isinstance(basis, Wavelet) or shape != basis.out_shape:
                raise UsageError("--weights scales needs a wavelet as the --basis, and no groups in --shape")
            return basis.weights()
        return None if path is None else pj.files.read_weights(path, shape, column_major=options.column_major)

    if options.prior in ("tv", "tv2"):
        bounds, colour = (0, None) if options.nonneg else options.bounds, _colour_axis(shape)
        order = 2 if options.prior == "tv2" else 1
        return pj.TV(bounds, channel_axis=colour, weights=weights(shape[:colour]), order=order)
    coefficients = shape if basis is None else basis.out_shape
    if options.prior == "l1":
        return pj.L1(weights(coefficients), options.nonneg, basis)
    if not is_joint and len(coefficients) == 1:
        raise UsageError("--prior group needs several columns in b, or a --shape whose rows are the groups")
    groups = pj.GroupL1(-1, weights(coefficients if is_joint else coefficients[:-1]))
    return groups if basis is None else groups @ basis


def solve_columns(
    system: System, options: Options, progress: Progress
) -> tuple[np.ndarray, list[Row], list[Any]]:
    """``x``, with a last axis if there are several columns; and each solve's figures, and any history."""
    if options.debias and system.basis is not None and not system.basis.orthonormal_rows:
        raise UsageError("--debias needs dct, fft, hadamard or an orthogonal wavelet as the --basis")
    # As arguments, and not in a closure, these can change without a new compilation.
    numbers = {name: value for name, value in (options.fit | {"tol": options.tol}).items() if value != "auto"}
    shared, count = (system.A, system.prior, system.basis, numbers), system.b.shape[1]
    if system.is_joint or count == 1:
        results = [
            jax.device_get(_solve(options, progress, *shared, system.b if count > 1 else system.b[:, 0]))
        ]
        x = results[0]["x"]
    else:
        size = int(np.clip(_MOST_VALUES // system.column_values, 1, _MOST_COLUMNS))
        solve, devices = Partial(partial(_solve, options, False), *shared), jax.local_devices()
        stack = jax.device_get(pj.map(solve, system.b.T, batch_size=size, devices=devices, progress=progress))
        x, results = (
            np.moveaxis(stack["x"], 0, -1),
            [jax.tree.map(itemgetter(at), stack) for at in range(count)],
        )
    histories = [each["report"].history for each in results if each["report"].history is not None]
    return x, list(map(_row, results)), histories


def _solve(
    options: Options,
    progress: Any,
    A: Operator,
    prior: pj.Prior,
    basis: Operator | None,
    numbers: Row,
    b: Any,
) -> dict[str, Any]:
    given: Row = options.fit | numbers | {"prior": prior, "max_iter": options.max_iter, "progress": progress}
    if not options.rounds:
        solution = pj.solve(A, b, history=options.history, **given)
    elif (
        options.fit.get("mu") == "auto"
    ):  # Small entries keep their weight, so the plain solve's μ still suits.
        plain = pj.solve(A, b, **given)
        given["mu"] = plain.mu
        solution = pj.reweighted(A, b, rounds=options.rounds, **given)
        steps = plain.iterations + solution.iterations
        solution = solution.replace(holdout=plain.holdout, noise=plain.noise, iterations=steps)
    else:
        solution = pj.reweighted(A, b, rounds=options.rounds, **given)
    x, residual = solution.x, solution.residual
    if options.debias:
        x = pj.debias(A, b, x, basis=basis)
        residual = jnp.linalg.norm(A @ x - b)
    sizes = jnp.abs(x if basis is None else basis @ x)
    # Entries that the prior zeroes are exact. Coefficients come back through a transform, so theirs are not.
    floor = 0 if basis is None else jnp.maximum(numbers["tol"], 1e-12) * sizes.max()
    figures = {"residual": residual, "objective": solution.objective, "nonzeros": jnp.sum(sizes > floor)}
    return {"x": x, "report": solution.report, "figures": figures | {"size": sizes.size}}


def _row(result: dict[str, Any]) -> Row:
    report = result["report"]
    figures = {"gap": report.gap, "violation": report.violation} | result["figures"]
    status = {"status": pj.Status(int(report.status)).name.lower()}
    return (
        status | report_fields(report) | {name: np.asarray(value).item() for name, value in figures.items()}
    )
