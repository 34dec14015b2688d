"""Compressed-sensing MRI: images from undersampled k-space, on any trajectory, with one coil or many."""

from palmjax.mri.masks import mask
from palmjax.mri.reading import read
from palmjax.mri.reconstruction import coil_maps, reconstruct
from palmjax.mri.scan import Scan
from palmjax.mri.writing import check_output, write, write_maps
from palmjax.ops.physics.coils import operator

__all__ = [
    "Scan",
    "check_output",
    "coil_maps",
    "mask",
    "operator",
    "read",
    "reconstruct",
    "write",
    "write_maps",
]
