"""The measurement file: a ``.npz`` archive with the data and the arrays that define their operator.

``docs/formats.md`` specifies it. Whatever changes here, files of every earlier version must still open.
"""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from palmjax.core.checks import as_shape, check_broadcasts, is_concrete
from palmjax.core.types import Numbers, Shape
from palmjax.files.errors import FileError, StrPath, reading
from palmjax.files.formats.npz import read_members, write_members
from palmjax.files.limits import check_size, dense_bytes
from palmjax.files.outputs import checked_suffix
from palmjax.fits.base import Fit
from palmjax.fits.constraints import Ball, Exact
from palmjax.fits.poisson import Poisson
from palmjax.fits.robust import Absolute, Huber
from palmjax.fits.squares import Squares
from palmjax.ops.algebra.matrix import Matrix, Sparse
from palmjax.ops.base import Operator, Recipe
from palmjax.ops.physics.convolution import Convolution
from palmjax.ops.physics.radon import Radon
from palmjax.ops.physics.schemes import SCHEMES, Sensing
from palmjax.solver.measurements import Measurements

FORMAT = "palmjax-measurements"
VERSION = 3
_SINCE = {"convolution": 2, "radon": 2, "learned": 3, "channel_convolution": 3}
"""The version that an operator needs; a fit needs 2. A file is written in the earliest one that holds it."""
_FITS: dict[str, Callable[..., Fit]] = {
    "exact": Exact,
    "ball": Ball,
    "squares": Squares,
    "absolute": Absolute,
    "huber": Huber,
    "poisson": Poisson,
}

Members = dict[str, np.ndarray]

_TEXT, _INTEGER, _REAL, _NUMBER = "U", "iu", "iuf", "iufc"
_KIND_NAMES = {_TEXT: "text", _INTEGER: "integers", _REAL: "real numbers", _NUMBER: "numbers"}
_POSITIONS = ("indices", "places", "rows", "columns")
_BYTES_PER_SAMPLE = 16  # Applying an operator once takes a padded or complex copy of the image.


def read_measurements(path: StrPath) -> Measurements:
    """Read what `write_measurements` or ``palmjax sense`` wrote.

    Raises:
        FileError: The file is missing, damaged, of another kind or a newer version, or beyond the size limit.
    """
    with reading(Path(path), "a measurement file"):
        _check_signature(path)
        members = read_members(path)
        _check_version(path, members)
        shape = tuple(_member(members, "shape", _INTEGER, ndim=1).tolist())
        shape = as_shape(shape, "the shape of the image")
        check_size(path, dense_bytes(shape, _BYTES_PER_SAMPLE))
        b = _member(members, "b", _NUMBER)
        return Measurements(
            _operator(members, shape, b.shape), b, shape, _bounds(members, shape), _fit(members)
        )


def write_measurements(path: StrPath, measurements: Measurements) -> None:
    """Write the measurements of one image, as ``.npz``.

    The operator is one of `sense`, a dense or sparse matrix, a `Convolution` or a `Radon`; the fit is one of
    `palmjax.fits`.

    Raises:
        FileError: The operator or the fit is of another kind, or the file cannot be written.
    """
    if not isinstance(measurements, Measurements):
        raise TypeError(f"measurements must be palmjax.Measurements, not {type(measurements).__name__}")
    checked_suffix(path, "measurement file")
    A, b, (lower, upper) = measurements.operator, measurements.b, measurements.bounds or (-np.inf, np.inf)
    try:
        if not is_concrete(measurements) or b.shape != A.out_shape:
            raise ValueError("a file holds the measurements of one image, outside jit and vmap")
        if not np.isfinite(b).all():
            raise ValueError("b holds NaN or infinity")
        (kind, arrays), fit = _describe(A), _describe_fit(measurements.fit)
    except ValueError as error:
        raise FileError(path, f"cannot be written: {error}") from error
    version = max(_SINCE.get(kind, 1), 2 if fit else 1)
    header = {"format": FORMAT, "version": version, "operator": kind, "shape": A.in_shape}
    write_members(path, header | {"b": b, "lower": lower, "upper": upper} | dict(arrays) | fit)


def _check_signature(path: StrPath) -> None:
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise FileError(path, "is not a measurement file; palmjax sense makes one from an image")


def _check_version(path: StrPath, members: Members) -> None:
    if str(members.get("format")) != FORMAT:
        cure = "palmjax sense and palmjax.files.write_measurements make one"
        raise FileError(path, f"is a NumPy archive, but not a measurement file; {cure}")
    version = int(_member(members, "version", _INTEGER, ndim=0))
    if version > VERSION:
        cause = f"is a measurement file of version {version}, and this palmjax reads up to version {VERSION}"
        raise FileError(path, f"{cause}; upgrade palmjax")
    if version < 1:
        raise ValueError(f"there is no version {version}")


def _member(members: Members, name: str, kinds: str, ndim: int | None = None) -> np.ndarray:
    if name not in members:
        raise ValueError(f"it has no array named {name}")
    array = members[name]
    if array.dtype.kind not in kinds:
        raise ValueError(f"{name} must hold {_KIND_NAMES[kinds]}, not {array.dtype}")
    if ndim not in (None, array.ndim):
        raise ValueError(f"{name} must be {ndim}-dimensional, but has shape {array.shape}")
    return array


def _operator_array(members: Members, name: str) -> np.ndarray:
    """Positions are widened, since arithmetic on narrow ones would wrap round."""
    if name in _POSITIONS:
        positions = _member(members, name, _INTEGER, ndim=1)
        return positions.astype(np.int32 if np.can_cast(positions.dtype, np.int32) else np.int64, copy=False)
    return _member(members, name, _REAL if name == "signs" else _NUMBER)


def _operator(members: Members, shape: Shape, out_shape: Shape) -> Operator:
    kind = str(_member(members, "operator", _TEXT, ndim=0))
    if kind == "dense":
        return Matrix(_operator_array(members, "matrix"))
    if kind == "sparse":
        from scipy.sparse import coo_array

        values, rows, columns = (_operator_array(members, name) for name in ("values", "rows", "columns"))
        return Sparse(coo_array((values, (rows, columns)), shape=(math.prod(out_shape), math.prod(shape))))
    if kind in ("convolution", "channel_convolution"):
        kernel, mode = _operator_array(members, "kernel"), str(_member(members, "mode", _TEXT, ndim=0))
        return Convolution(kernel, shape, mode, per_channel=kind != "convolution")
    if kind == "radon":
        names = (
            "centre",
            "spacing",
            *(("source_distance", "detector_distance") * ("source_distance" in members)),
        )
        geometry = {name: _member(members, name, _REAL, ndim=0).item() for name in names}
        return Radon(shape, _member(members, "angles", _REAL), (0, *out_shape)[-1], **geometry)
    if kind == "learned" and members["version"] < _SINCE[kind]:  # It measured each block on its own.
        kind = "block"
    if kind not in SCHEMES:
        raise ValueError(f"its operator {kind[:40]!r} is unknown to this version of palmjax")
    A = Sensing(kind, shape, {name: _operator_array(members, name) for name in sorted(SCHEMES[kind].arrays)})
    _check_block_matrix(A.recipe())
    return A


def _check_block_matrix(recipe: Recipe) -> None:
    """A scheme promises orthonormal rows. The others have them by construction."""
    if recipe.kind in ("block", "learned"):
        matrix = np.asarray(recipe.arrays["matrix"])
        rows, columns = matrix.shape
        with np.errstate(all="ignore"):
            if rows > columns or not np.allclose(matrix @ matrix.T, np.eye(rows), atol=1e-3):
                raise ValueError(f"the matrix of the {recipe.kind} scheme must have orthonormal rows")


def _bounds(members: Members, shape: Shape) -> tuple[np.ndarray, np.ndarray] | None:
    lower, upper = (_member(members, name, _REAL) for name in ("lower", "upper"))
    for bound in (lower, upper):
        check_broadcasts(bound, shape, "a bound")  # type: ignore[arg-type]
    if np.isposinf(lower).any() or np.isneginf(upper).any():
        raise ValueError("its bounds leave no room for a finite image")
    return None if np.isneginf(lower).all() and np.isposinf(upper).all() else (lower, upper)


def _describe(A: Operator) -> Recipe:
    if (recipe := A.recipe()) is None:
        raise ValueError(
            "a file holds a scheme of palmjax.sense, a dense or sparse matrix, a Convolution or a Radon "
            f"with one centre, not this {type(A).__name__} operator; for a small one, "
            "use Measurements(A.to_dense(), b.ravel(), shape)"
        )
    _check_block_matrix(recipe)
    return recipe


def _describe_fit(fit: Fit | None) -> dict[str, Numbers]:
    if fit is None:
        return {}
    if fit._runs_user_code or (recipe := fit.recipe()) is None:
        raise ValueError(
            f"a file holds the fits of palmjax.fits, not a {type(fit).__name__}; use m.replace(fit=None)"
        )
    return {"fit": recipe.kind} | {f"fit_{name}": value for name, value in recipe.arrays.items()}


def _fit(members: Members) -> Fit | None:
    if "fit" not in members:
        return None
    if (kind := str(_member(members, "fit", _TEXT, ndim=0))) not in _FITS:
        raise ValueError(f"its fit {kind[:40]!r} is unknown to this version of palmjax")
    return _FITS[kind](
        **{name.removeprefix("fit_"): members[name] for name in members if name.startswith("fit_")}
    )
