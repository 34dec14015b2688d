"""ASTRA's parallel-beam projector on the CPU. Its ``linear`` kind has the weights of `palmjax.ops.Radon`."""

from collections.abc import Callable
from typing import Any


def astra_projector(side: int, angles: Any, detectors: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The projection and its adjoint, in float32."""
    import astra

    geometry = astra.create_proj_geom("parallel", 1.0, detectors, angles)
    projector = astra.OpTomo(astra.create_projector("linear", geometry, astra.create_vol_geom(side, side)))
    return projector.FP, projector.BP
