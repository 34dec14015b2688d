"""Linear operators: pytrees with exact adjoints, which combine as matrices do."""

from palmjax.ops.algebra.distributed import distribute
from palmjax.ops.algebra.foreign import Function, as_operator
from palmjax.ops.algebra.matrix import Bernoulli, Blockwise, Gaussian, Matrix
from palmjax.ops.algebra.pointwise import Diagonal, Identity, Permutation, Real, Select
from palmjax.ops.algebra.stacks import hstack, vstack
from palmjax.ops.algebra.unitary import Reshape
from palmjax.ops.analysis import coherence, dot_test, norm
from palmjax.ops.base import Columns, Operator
from palmjax.ops.physics.convolution import Convolution
from palmjax.ops.physics.nufft import NUFFT
from palmjax.ops.physics.radon import Radon
from palmjax.ops.transforms.dct import DCT
from palmjax.ops.transforms.differences import FiniteDifference
from palmjax.ops.transforms.fourier import FFT
from palmjax.ops.transforms.hadamard import Hadamard
from palmjax.ops.transforms.wavelet import Wavelet

__all__ = [
    "DCT",
    "FFT",
    "NUFFT",
    "Bernoulli",
    "Blockwise",
    "Columns",
    "Convolution",
    "Diagonal",
    "FiniteDifference",
    "Function",
    "Gaussian",
    "Hadamard",
    "Identity",
    "Matrix",
    "Operator",
    "Permutation",
    "Radon",
    "Real",
    "Reshape",
    "Select",
    "Wavelet",
    "as_operator",
    "coherence",
    "distribute",
    "dot_test",
    "hstack",
    "norm",
    "vstack",
]
