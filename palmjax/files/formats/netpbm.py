"""PGM and PPM. Pillow would cut their colour to 8 bits, and stretch a camera's counts to fill the type."""

import re
from pathlib import Path

import numpy as np

from palmjax.files.formats.raster import Raster
from palmjax.files.limits import check_size, dense_bytes

_HEADER = re.compile(rb"P([2356])" + 3 * rb"(?:\s|#.*\n)+(\d+)" + rb"\s")


def decode(path: Path) -> Raster:
    content = path.read_bytes()
    if not (header := _HEADER.match(content)):
        raise ValueError("its header is incomplete")
    kind, width, height, white = map(int, header.groups())
    shape, body = (height, width, 1 if kind in (2, 5) else 3), content[header.end() :]
    check_size(path, dense_bytes(shape, 4))
    dtype = np.dtype(">u2" if white > 255 else "u1")
    if kind in (2, 3):
        samples = np.array(re.sub(rb"#.*", b"", body).split(), dtype)
    else:
        samples = np.frombuffer(body, dtype, dense_bytes(shape, 1))
    if not 0 < white < 2**16 or samples.max() > white:
        raise ValueError(f"its samples do not lie between 0 and {white}")
    return Raster(samples.reshape(shape).astype(dtype.newbyteorder("=")), white)


def encode(samples: np.ndarray) -> bytes:
    height, width, white = *samples.shape[:2], np.iinfo(samples.dtype).max
    header = f"P{6 if samples.ndim == 3 else 5}\n{width} {height}\n{white}\n"
    return header.encode() + samples.astype(samples.dtype.newbyteorder(">")).tobytes()
