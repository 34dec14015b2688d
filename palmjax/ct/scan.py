"""A scan's arrays, checked against each other."""

import jax
import numpy as np

from palmjax.core.checks import array_namespace, is_concrete
from palmjax.core.dtypes import working_dtype
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import AnyArray, Numbers, Shape
from palmjax.ct.correction import Sinograms, from_counts, open_beam, screened
from palmjax.files.formats.raster import PixelSize
from palmjax.ops.physics.radon import looks_like_degrees


class Scan(Pytree):
    """What a scanner recorded, as a pytree.

    Args:
        data: Of shape ``(views, detectors)`` or ``(views, slices, detectors)``: counts if there is ``white``,
            or if they are brightest at the edges, and else line integrals. NaN or a mask marks a value as
            missing. Without ``white``, one sinogram may be transposed, if only its columns are as many as
            the angles.
        angles: That of each view, in radians.
        white: The open beam: one number, one frame, or several along a first axis. By default that of
            the air beside the object.
        dark: The same, without the beam.
        pixel: The ``height``, ``width`` and ``unit`` of a detector, if a file gave them.
    """

    data: AnyArray
    angles: AnyArray
    white: AnyArray | None
    dark: AnyArray | None
    pixel: PixelSize | None = static()

    def __init__(
        self,
        data: Numbers,
        angles: Numbers,
        white: Numbers | None = None,
        dark: Numbers | None = None,
        pixel: PixelSize | None = None,
    ) -> None:
        data, angles = _as_real(data, "data"), _as_radians(angles)
        if data.ndim not in (2, 3):
            raise ValueError(
                f"data has shape {data.shape}; a scan is (views, detectors) or (views, slices, detectors)"
            )
        views = len(angles)
        if len(data) != views and data.shape[1:] in ((views,), (1, views)) and white is None:
            data = data.T
        if len(data) != views:
            raise ValueError(f"the scan has {len(data)} views, but there are {views} angles")
        if white is None and is_concrete(data) and _looks_like_counts(np.asarray(data)):
            white = _from_air(np.asarray(data))
        if white is None and dark is not None:
            raise ValueError("dark frames are for counts, which need the open beam too; give white=")
        white, dark = _as_frames(white, data.shape[1:], "white"), _as_frames(dark, data.shape[1:], "dark")
        self._set(data=data, angles=angles, white=white, dark=dark, pixel=pixel)

    def line_integrals(self) -> AnyArray:
        """In the shape of ``data``, with those of dead and stuck pixels filled in from their neighbours."""
        return sinograms_of(self).values.swapaxes(0, 1).reshape(self.data.shape)


def sinograms_of(scan: Scan) -> Sinograms:
    """The line integrals of each slice, and which of them to trust."""
    xp, dtype = array_namespace(scan.data, scan.white, scan.dark), working_dtype(scan.data)

    def by_slice(frames: AnyArray) -> AnyArray:
        return xp.asarray(frames, dtype).reshape(len(frames), -1, frames.shape[-1]).swapaxes(0, 1)

    data, white, dark = jax.tree.map(by_slice, (scan.data, scan.white, scan.dark))
    return screened(Sinograms(data, xp.isfinite(data)) if white is None else from_counts(data, white, dark))


def evident_units(angles: np.ndarray) -> str | None:
    """``"degrees"`` or ``"radians"``, if the numbers leave no doubt.

    No scan spans only 6°, or fourteen turns unless in golden steps; and radians are not round numbers.
    """
    if np.abs(angles).max() <= 2.001 * np.pi:
        return "radians"
    if np.allclose(angles, angles.round(1), rtol=0, atol=1e-4):
        return "degrees"
    if looks_like_degrees(angles):
        return "degrees" if np.ptp(angles) > 85 else None
    return "radians" if np.abs(angles).max() > 4.001 * np.pi else None


def _as_real(value: Numbers, name: str) -> AnyArray:
    """Known values stay on the host and in their own type, as a scan may be larger than a device."""
    if np.ma.is_masked(value):
        value = np.ma.filled(np.ma.asarray(value) * np.float32(1), np.nan)
    array = array_namespace(value).asarray(value)
    if array.dtype.kind not in "biuf" or array.size == 0:
        advice = "; palmjax.ct.read reads a file" * (array.ndim == 0)
        raise TypeError(f"{name} must hold real numbers, not {array.dtype} of shape {array.shape}{advice}")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _as_radians(value: Numbers) -> AnyArray:
    """Within one turn, where single precision holds them well."""
    angles = _as_real(value, "angles")
    if angles.ndim != 1:
        raise ValueError(f"angles must be a list, but has shape {angles.shape}")
    if isinstance(angles, np.ndarray):
        angles = angles.astype(float)
        if not np.isfinite(angles).all():
            raise ValueError("angles holds NaN or infinity")
        if looks_like_degrees(angles) or evident_units(angles) == "degrees":
            raise ValueError(
                f"angles must be in radians, but reach {np.abs(angles).max():.4g}, which looks like degrees; "
                "convert them with numpy.deg2rad, or if they are radians, take them modulo 2π"
            )
    return angles % (2 * np.pi)


def _as_frames(value: Numbers | None, frame_shape: Shape, name: str) -> AnyArray | None:
    """Frames along a first axis."""
    if value is None:
        return None
    frames = _as_real(value, name)
    if frames.ndim == 0:
        return array_namespace(frames).broadcast_to(frames, (1, *frame_shape))
    is_one_slice = frame_shape[:-1] in ((), (1,))
    accepted = (frame_shape, frame_shape[-1:]) if is_one_slice else (frame_shape,)
    if frames.shape not in accepted and frames.shape[1:] not in accepted:
        raise ValueError(
            f"the scan has frames of shape {frame_shape}, but its {name} ones have {frames.shape}"
        )
    return frames.reshape(-1, *frame_shape)


def _looks_like_counts(data: np.ndarray) -> bool:
    """The outermost detectors see air, where counts are highest and line integrals lowest."""
    finite = np.isfinite(data)
    edges = data[..., [0, -1]][finite[..., [0, -1]]]
    return bool(edges.size and np.median(edges) > data.mean(where=finite, dtype=float) > 0)


def _from_air(counts: np.ndarray) -> np.ndarray:
    """One frame of the open beam. The gain of each detector is left to be found as a ring."""
    beam = open_beam(counts.reshape(len(counts), -1, counts.shape[-1]).swapaxes(0, 1))
    if beam is None:
        raise ValueError(
            "the scan is brightest at its edges, as counts are, but neither edge sees only air; "
            "give the open beam as white="
        )
    return np.broadcast_to(beam.reshape(*counts.shape[1:-1], 1), counts.shape[1:])
