"""Compressed-sensing MRI: images from undersampled k-space, on any trajectory, with one coil or many."""

from palmjax.mri.masks import mask
from palmjax.mri.reconstruction import coil_maps, reconstruct
from palmjax.ops.physics.coils import operator

__all__ = ["coil_maps", "mask", "operator", "reconstruct"]
