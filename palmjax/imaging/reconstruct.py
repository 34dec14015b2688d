"""From measurements back to the signal, the picture or the volume."""

from jax.tree_util import Partial

from palmjax.core.progress import Progress, showing
from palmjax.core.types import Numbers, PyTree
from palmjax.imaging.order import column_order
from palmjax.imaging.posing import MAX_ITER, TOLERANCE, pose_image
from palmjax.learning.network.network import Unrolled
from palmjax.priors.own import PriorLike
from palmjax.solver.measurements import Measurements, is_picture
from palmjax.solver.report import warn
from palmjax.solver.run import run


def reconstruct(
    m: Measurements,
    *,
    mu: Numbers = "auto",
    prior: PriorLike = None,
    impulses: bool = False,
    model: str | Unrolled | None = None,
    tol: Numbers = TOLERANCE,
    max_iter: int = MAX_ITER,
    report: bool = False,
    progress: Progress = None,
) -> PyTree:
    """What the measurements came from: a signal, a picture or a volume. Shape ``(h, w, 3)`` is colour.

    It minimises ``P(x) + F(Ax; b) / μ`` within ``m.bounds``, where ``F`` is ``m.fit`` or else
    ``‖Ax − b‖²/2``, under ``jit``, ``vmap`` and ``grad`` too.

    Args:
        m: From `sense`, or built from your own operator and data.
        mu: Larger values smooth more. ``"auto"`` chooses it from the data; derivatives then hold it fixed.
        prior: Total variation by default, or any that `solve` takes. Its own bounds replace ``m.bounds``. A
            signal gets the order, 1 or 2, that predicts held-out data better, as ``calibration["order"]``.
        impulses: Solve for the image plus sparse spikes, and return the image: for salt-and-pepper noise.
            ``"auto"`` then assumes that there is no other noise.
        model: ``"natural"`` for the network that ships with the package, or your own `Unrolled`.
        tol: The bound on the relative duality gap. Under a derivative, the default is 1e-4.
        max_iter: The most steps in each solve. For a signal, the default is 50,000.
        report: Return the image and its `Report`. At a given μ, the held-out error takes one more solve. A
            model is then also compared with total variation.
        progress: True for a bar, False for none, or a function ``(share, detail)``. By default a long solve
            shows a bar on a terminal.

    Warns:
        ConvergenceWarning: If, on concrete values, the solve ends without its certificate.
        ModelWarning: If the image hardly predicts held-out measurements or leaves more than noise, a model
            predicts them worse than total variation, the pixels seem out of order, or it is full of spikes.

    >>> import numpy as np, palmjax as pj
    >>> image = np.kron([[0.2, 0.9], [0.6, 0.1]], np.ones((8, 8)))
    >>> bool(pj.psnr(pj.reconstruct(pj.sense(image, ratio=0.5)), image) > 50)
    True
    """
    if not isinstance(m, Measurements):
        raise TypeError(
            f"m must be Measurements, from sense(image) or Measurements(A, b), not {type(m).__name__}"
        )
    if m.b.shape != m.operator.out_shape:
        raise ValueError(f"m holds a batch, with b of shape {m.b.shape}; use jax.vmap(reconstruct)")
    problem, method = pose_image(
        m, mu=mu, prior=prior, impulses=impulses, model=model, tol=tol, max_iter=max_iter
    )
    if m.scheme is None and is_picture(m.shape):  # The operator is the user's own.
        problem = problem.replace(inspect=Partial(column_order, m.operator, m.b))
    with showing(progress, "Reconstructing"):
        solution = run(problem, method, report=report)
    warn(solution)
    return (solution.x, solution.report) if report else solution.x
