"""The checked options of a reconstruction, and the steps that they call for on each slice."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.checks import array_namespace, as_count, as_scalar, is_concrete
from palmjax.core.types import Numbers
from palmjax.fits.constraints import Exact
from palmjax.fits.squares import Squares
from palmjax.learning.network.network import Unrolled
from palmjax.learning.storage.models import shipped_model
from palmjax.mri.equations import image_shape, readout_axes
from palmjax.mri.layout import Layout
from palmjax.mri.maps import with_maps
from palmjax.mri.methods import Result, by_network, by_solver, inverse_fft, is_complete
from palmjax.mri.mixing import as_covariance, estimate_covariance, mixed
from palmjax.mri.priors import TEMPORAL, as_names
from palmjax.mri.scan import Scan, each_of, part_of
from palmjax.ops.algebra.pointwise import Identity
from palmjax.priors.base import Prior
from palmjax.solver.arguments import as_mu
from palmjax.solver.problem import Problem
from palmjax.solver.report import Status
from palmjax.solver.scaling.assembly import with_code_key


class Recipe(NamedTuple):
    """The arguments of `palmjax.mri.reconstruct` that say how, rather than what."""

    prior: str | Prior | None
    mu: Array | None
    nonneg: bool
    model: Unrolled | None
    tol: Array
    max_iter: int
    noise: Any
    virtual_coils: int | None
    sets: int

    @classmethod
    def checked(
        cls,
        prior: str | Prior | None,
        mu: Numbers,
        nonneg: bool,
        model: str | Unrolled | None,
        tol: Numbers,
        max_iter: int,
        noise: Any,
        virtual_coils: int | None,
        sets: int | None,
    ) -> "Recipe":
        weight = as_mu(mu, Squares())
        model = shipped_model(model) if isinstance(model, str) else model
        if not isinstance(model, Unrolled | None):
            raise TypeError(f"model must be 'natural' or a palmjax.Unrolled, not {type(model).__name__}")
        if model is not None and (prior is not None or weight is not None):
            raise ValueError("a model takes the place of prior and mu; give only the model, or only those")
        if not isinstance(prior, Prior | None):
            as_names(prior)
        if isinstance(noise, str) and noise not in ("auto", "white"):
            raise ValueError(
                f"noise must be 'auto', 'white', samples of noise or their covariance, not {noise!r}"
            )
        if noise is None:  # A stated μ belongs to the problem as it was posed.
            noise = "auto" if weight is None and (model is None or model.is_general) else "white"
        count = 1 if sets is None else as_count(sets, "sets")
        coils = None if virtual_coils is None else as_count(virtual_coils, "virtual_coils", least=count)
        limits = as_scalar(tol, "tol"), as_count(max_iter, "max_iter")
        return cls(prior, weight, bool(nonneg), model, *limits, noise, coils, count)

    @property
    def implies_coils(self) -> bool:
        return self.sets > 1 or self.virtual_coils is not None or not isinstance(self.noise, str)

    def grouping(self, layout: Layout) -> Layout:
        """The layout in which ``t`` marks what is solved together, and ``e`` what only shares maps."""
        if self.model is not None:
            return layout.renamed("t", "e")
        if layout.frames > 1 or not (
            isinstance(self.prior, str) and set(as_names(self.prior)) & set(TEMPORAL)
        ):
            return layout
        if layout.echoes == 1:
            raise ValueError(f"the prior {self.prior} needs frames or echoes; mark their axis with t or e")
        return layout.renamed("e", "t")

    def name(self, frames: int) -> str:
        return self.prior if isinstance(self.prior, str) else "tv+time" if frames > 1 else "tv"

    def run(self, stack: Scan, finished: Callable[[Result], object] = lambda _: None) -> Result:
        """The results, with axes of slices and echoes in front. ``finished`` is told of each."""
        coils, first = stack.kspace.shape[3], part_of(stack, 0)
        given = None if isinstance(self.noise, str) else as_covariance(self.noise, coils)

        def one_slice(scan: Scan) -> Result:
            scan, found = with_maps(scan, first, self.sets), given
            is_plain = self._is_plain(part_of(scan, 0))
            if (
                given is None
                and self.noise == "auto"
                and coils > 1
                and not (is_concrete(is_plain) and is_plain)
            ):
                found = estimate_covariance(part_of(scan, 0), ~is_plain)

            def one_echo(echo: Scan) -> Result:
                if coils > 1 and (found is not None or self.virtual_coils is not None):
                    echo = mixed(echo, found, count=self.virtual_coils)
                finished(result := self._series(echo))
                return result

            return each_of(one_echo, scan)

        return each_of(one_slice, stack)

    def _is_plain(self, scan: Scan) -> Any:
        if self.mu is not None or scan.points is not None:
            return np.False_
        mask = array_namespace(scan.mask).asarray(scan.mask)
        return is_complete(mask) | ~mask.any()

    def _series(self, scan: Scan) -> Result:
        plain, nonneg = self._is_plain(scan), self.nonneg
        if is_concrete(plain) and plain:
            return Result(inverse_fft(scan, nonneg=nonneg))
        if self.model is not None:
            result = Result(by_network(scan, self.model, nonneg=nonneg), iterations=self.model.layers)
        else:
            own, shape = self.prior if isinstance(self.prior, Prior) else None, image_shape(scan)
            code = (
                own
                and with_code_key(
                    Problem(Identity(shape), jnp.zeros(shape, scan.kspace.dtype), Exact(), None, own)
                ).code
            )
            name = self.name(len(scan.kspace))
            result = by_solver(
                scan,
                own,
                self.mu,
                self.tol,
                name=name,
                nonneg=nonneg,
                max_iter=self.max_iter,
                readout=readout_axes(scan),
                code=code,
            )
        if is_concrete(plain):
            return result
        return result._replace(image=jnp.where(plain, inverse_fft(scan, nonneg=nonneg), result.image))


def shortfall(result: Result) -> str | None:
    """Which slices of a concrete stack did not converge, if any."""
    if not (failed := np.flatnonzero(result.status)).size:
        return None
    first, count = failed[0], result.status.size
    which = f" in {failed.size} of {count} slices; slice {first}" if count > 1 else "; it"
    cause = Status(int(result.status.flat[first])).name.lower().replace("_", " ")
    return (
        f"Not converged{which} ended after {result.iterations.flat[first]} iterations ({cause}), "
        f"with gap {result.gap.flat[first]:.1e}"
    )
