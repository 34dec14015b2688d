"""The programs lower for GPUs and TPUs, with no host callback and every product at full precision."""

import re

import jax
import numpy as np
import pytest

import palmjax as pj
from palmjax.core.closures import Keyed
from palmjax.learning.datasets.batch import Batch
from palmjax.learning.training.loop import _update, _value_and_gradient
from palmjax.learning.training.losses import nmse
from palmjax.learning.training.optimizer import default_optimizer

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
