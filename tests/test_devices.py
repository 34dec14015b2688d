"""What a CPU can tell of GPUs and TPUs: that the programs lower for them, and that their forms are right."""

import re
from contextlib import ExitStack, contextmanager

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import palmjax as pj
from palmjax.core import compiling, machine
from palmjax.core.closures import Keyed
from palmjax.learning.datasets.batch import Batch
from palmjax.learning.training.loop import _update, _value_and_gradient
from palmjax.learning.training.losses import nmse
from palmjax.learning.training.optimizer import default_optimizer
from palmjax.prox import nuclear
from tests.helpers import normal, relative_error

MATRIX = np.ones((300, 512), np.float32)
BASIS = pj.L1(basis=pj.ops.Wavelet(512, "db2", 2) @ pj.ops.DCT(512) @ pj.ops.Hadamard(512))

SENSING = pj.sense(np.ones((16, 16))).operator
SCANNER = pj.ops.Function(pj.ops.Radon((16, 16), [0, 1, 2]).apply, (16, 16))
MASK = pj.mri.mask((16, 16), 0.6, calibration=8)


def training_step(images):
    net, optimizer = pj.Unrolled(2, prox="conv", width=4), default_optimizer(pj.Unrolled(2, prox="conv"), 10)
    batch, parameters = Batch(SENSING, jax.vmap(SENSING.apply)(images), images), net.parameters()
    state, devices = optimizer.init(parameters), tuple(jax.devices()[:1])
    found = _value_and_gradient(loss := Keyed(0, nmse), devices, net, batch, parameters)
    return _update(loss, devices, optimizer, net, parameters, state, batch, *found)[0]


PROGRAMS = {
    "network": (lambda image: pj.reconstruct(pj.sense(image), model="natural"), (16, 16, 3)),
    "instrument": (lambda b: pj.reconstruct(pj.Measurements(SCANNER, b, fit=pj.fits.Poisson())), (3, 24)),
    "training": (training_step, (2, 16, 16)),
    "mri": (lambda k: pj.mri.reconstruct(k + 0j, mask=MASK, axes="cxy", prior="tv+wavelet"), (2, 16, 16)),
    "palm": (lambda b: pj.palm(MATRIX, b, mu=0.1, prior=BASIS).x, (300,)),
    "solve": (lambda b: pj.solve(MATRIX, b, delta=0.1).x, (300,)),
    "gradient": (jax.grad(lambda b: pj.solve(MATRIX, b, mu=0.1).x.sum()), (300,)),
    "reconstruct": (lambda image: pj.reconstruct(pj.sense(image)), (16, 16, 3)),
    "blocks": (lambda image: pj.reconstruct(pj.sense(image, scheme="block"), mu=0.1), (16, 16)),
}


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_at_full_precision(name, platform):
    program, shape = PROGRAMS[name]
    exported = jax.export.export(jax.jit(program), platforms=[platform])(
        jax.ShapeDtypeStruct(shape, "float32")
    )
    text = exported.mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert products or name == "reconstruct"
    assert all("HIGHEST" in product for product in products)
    assert "xf64>" not in text


@contextmanager
def forms_for(platform):
    with pytest.MonkeyPatch.context() as patch, ExitStack() as ending:
        patch.setattr(machine, "platform", lambda: platform)
        for forget in (compiling._from_host.cache_clear, jax.clear_caches):
            forget()
            ending.callback(forget)
        yield


def test_the_forms_for_an_accelerator_agree_with_those_for_a_cpu(rng):
    image, angles = np.float32(rng.random((21, 21))), np.linspace(0, np.pi, 19, endpoint=False)
    operators = [
        pj.ops.Radon(image.shape, angles),
        pj.ops.Radon(image.shape, angles, source_distance=40, detector_distance=20),
        pj.ops.NUFFT(rng.uniform(-10, 10, (9000, 2)), image.shape),
    ]

    def results():
        sinogram = operators[0] @ image
        return [
            *(A.H @ (A @ image) for A in operators),
            pj.ct.reconstruct(sinogram, angles, method="fbp", calibrate=False),
            pj.solve(pj.ops.DCT(image.shape), image, mu=0.1, prior=pj.TV()).x,
        ]

    with forms_for("cpu"):
        wanted = results()
    with forms_for("gpu"):
        assert max(map(relative_error, results(), wanted)) < 1e-4


def test_an_accelerators_singular_values_of_a_wide_stack_keep_all_their_digits(rng):
    U, V = (np.linalg.qr(normal(rng, (rows, 40), complex))[0] for rows in (64, 40))
    values = np.array([np.logspace(0, -8, 40), np.ones(40), np.arange(40) < 3, np.zeros(40)])
    with forms_for("gpu"):
        shrunk = jax.jit(nuclear._shrink)(np.complex64(U * values[:, None] @ V), 1e-5)
    assert_allclose(shrunk, U * np.maximum(values - 1e-5, 0)[:, None] @ V, rtol=0, atol=2e-6)
