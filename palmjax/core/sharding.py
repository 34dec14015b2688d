"""Arrays that are spread over several devices."""

import jax

from palmjax.core.types import PyTree


def meshes_of(tree: PyTree) -> list[jax.sharding.AbstractMesh]:
    return [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]


def is_spread(tree: PyTree) -> bool:
    """Whether some array lies on a mesh of several devices, other than as one shard in ``shard_map``."""
    return any(
        mesh.shape[axis] > 1 for mesh in meshes_of(tree) for axis in mesh.auto_axes + mesh.explicit_axes
    )
