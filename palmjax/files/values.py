"""The forms that an array takes in memory, and the conversions between them that formats share."""

from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np

from palmjax.files.errors import FileError, StrPath
from palmjax.files.limits import check_size, dense_bytes

if TYPE_CHECKING:
    from scipy.sparse import sparray

FileArray: TypeAlias = "np.ndarray | sparray"
"""What a file holds."""

MATLAB_CLASSES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "biufc"


def is_sparse(array: object) -> TypeGuard["sparray"]:
    """Recognise SciPy's sparse arrays and matrices without the cost of importing SciPy."""
    return hasattr(array, "tocsr")


def dense(path: StrPath, array: FileArray) -> np.ndarray:
    """Convert to a NumPy array. A sparse one can grow without bound here, so the size limit applies."""
    if is_sparse(array):
        check_size(path, dense_bytes(array.shape, array.dtype.itemsize))
        return array.toarray()
    values = np.asarray(array)
    # No format knows the narrow floats of accelerators; float32 holds them exactly.
    return native(values.astype(np.float32) if values.dtype.name == "bfloat16" else values)


def finite(path: StrPath, array: FileArray) -> FileArray:
    """Refuse NaN and infinity, and say where the first is, counting from 1."""
    if np.isfinite(array.data if is_sparse(array) else array).all():
        return array
    if is_sparse(array):
        entries = array.tocoo()
        place = [axis[~np.isfinite(entries.data)][0] for axis in entries.coords]
    else:
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
    names = ("row", "column") if len(place) == 2 else ("position",) * len(place)
    where = ", ".join(f"{name} {index + 1}" for name, index in zip(names, place, strict=True))
    raise FileError(path, f"holds NaN or infinity, first at {where}; remove or replace it")


def native(array: FileArray) -> FileArray:
    """Put the bytes in this machine's order, since JAX accepts no other."""
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def checked_csr(matrix: "sparray") -> FileArray:
    """Convert a sparse matrix from a file, whose indices SciPy's compiled loops would follow unchecked."""
    from scipy.sparse import csr_array

    if hasattr(matrix, "check_format"):
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("the index pointers of its sparse matrix decrease")
        matrix.check_format(full_check=True)
    return csr_array(matrix)


def is_stack(shape: tuple[int, ...]) -> bool:
    """Whether three axes are slices of a volume. A last axis of 1 or 3 holds the channels of a picture."""
    return len(shape) == 3 and shape[2] not in (1, 3)


def as_image(path: StrPath, array: FileArray) -> np.ndarray:
    """Check that an array is one real image, grey or RGB.

    Integers wider than 16 bits are NumPy's default, not a pixel format, so they become floats of equal value.
    """
    image = dense(path, array)
    if image.ndim == 3 and image.shape[2] == 1:
        image = image[..., 0]
    if image.ndim < 2 or image.shape[2:] not in ((), (3,)) or image.size == 0:
        raise FileError(path, f"an image has shape (height, width) or (height, width, 3), not {image.shape}")
    if image.dtype.kind not in "biuf":
        cure = "; take their magnitude" if image.dtype.kind == "c" else ""
        raise FileError(path, f"an image holds real numbers, not {image.dtype} values{cure}")
    return image.astype(np.float32) if image.dtype.kind in "iu" and image.itemsize > 2 else image


def unit_range(samples: np.ndarray) -> np.ndarray:
    """Convert to float32, with the largest value of an integer type at 1 and floats as they are.

    >>> unit_range(np.array([0, 51, 255], np.uint8))
    array([0. , 0.2, 1. ], dtype=float32)
    """
    with np.errstate(over="ignore"):
        values = samples.astype(np.float32)
    if samples.dtype.kind in "iu":
        values /= np.float32(np.iinfo(samples.dtype).max)
    return values
