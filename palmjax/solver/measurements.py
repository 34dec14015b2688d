"""An image's measurements, with all that is known of the instrument."""

from jax import Array

from palmjax.core.checks import as_bounds, as_shape
from palmjax.core.pytree import Pytree
from palmjax.core.types import Bounds, Numbers, Shape, ShapeLike
from palmjax.fits.base import Fit
from palmjax.ops.algebra.foreign import OperatorLike, as_operator
from palmjax.ops.algebra.unitary import Reshape
from palmjax.ops.base import Operator
from palmjax.ops.physics.schemes import SCHEMES
from palmjax.solver.arguments import as_fit, check_data


def is_picture(shape: Shape) -> bool:
    """Grey or colour, rather than a signal or a volume."""
    return len(shape) == 2 or shape[2:] == (3,)


def check_image_shape(shape: Shape, name: str, advice: str = "") -> None:
    if not is_picture(shape) or 0 in shape:
        raise ValueError(f"{name} must have shape (height, width) or (height, width, 3), not {shape}{advice}")


class Measurements(Pytree):
    """The data ``b = operator @ image``, as a pytree. The image may also be a signal or a volume.

    Args:
        operator: A matrix or an operator of any kind.
        b: What it measured.
        shape: The shape of the image, if the operator acts on its row-by-row flattening. Without it, a
            matrix measures a signal.
        bounds: ``(black, white)``, the range that the pixels are known to lie in; either may be None.
        fit: The model of the noise, from `palmjax.fits`; by default, Gaussian.
    """

    operator: Operator
    b: Array
    bounds: tuple[Array, Array] | None
    fit: Fit | None

    def __init__(
        self,
        operator: OperatorLike,
        b: Numbers,
        shape: ShapeLike | None = None,
        bounds: Bounds | None = None,
        fit: Fit | None = None,
    ) -> None:
        A = as_operator(operator)
        if shape is not None and as_shape(shape) != A.in_shape:
            A = A @ Reshape(shape, A.in_shape)
        checked, b = check_data(A, b)
        if checked is not A:
            raise ValueError(
                f"b has shape {b.shape}, but the operator gives {A.out_shape}; use jax.vmap for batches"
            )
        bounds = None if bounds is None else as_bounds(bounds)
        self._set(operator=A, b=b, bounds=bounds, fit=None if fit is None else as_fit(fit, b))

    @property
    def shape(self) -> Shape:
        """The shape of the image."""
        return self.operator.in_shape

    @property
    def ratio(self) -> float:
        """Measurements per pixel and channel."""
        return self.operator.shape[0] / self.operator.shape[1]

    @property
    def scheme(self) -> str | None:
        # The scheme of `sense` that took them, if one did.
        recipe = self.operator.recipe()
        return recipe.kind if recipe is not None and recipe.kind in SCHEMES else None
