"""Untuned reconstruction for blur, CT, mirror arrays, missing pixels and photon counts.

    python -m experiments.instruments --data DIR [mu] [patterns] [real] [signals] [microscope]

DIR/images/set12 holds Set12, from cszn/DPIR. DIR/instruments holds ``camera_shake.npz``, the kernels of
Levin et al. (2009); ``ct_tooth.h5``, TomoPy's tooth; ``lensless_psf.tif`` and ``lensless_hand.tif``, from
Waller-Lab/DiffuserCam-Tutorial; and ``single_pixel.npz``, with the ``patterns`` and ``counts`` of
Denbo313/Errors-in-single-pixel-photography-emerging-from-light-collection-limits-by-the-bucket-detector.
It also holds ``ecg.npy``, 8,192 samples of SciPy's electrocardiogram; and ``microscope_bars.npz``, with the
``volume``, ``psf`` and ``truth`` of hammerlab/flowdec's ``bars-25pct``.

With ``--training``, six images of DIR/images/train400 and simulated kernels take the place of the test data.
The constants of the search for μ were chosen on those.
"""

import warnings

import numpy as np
from skimage import transform

import palmjax as pj
from experiments import report
from experiments.instruments.families import shake
from experiments.instruments.real import real_data
from experiments.instruments.signals import microscope, signals
from experiments.instruments.simulated import choice_of_mu, pattern_steps
from experiments.learning import grey_images


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument(
        "parts", nargs="*", default=["mu", "patterns", "real", "signals", "microscope"], help="all by default"
    )
    parser.add_argument("--side", type=int, default=128, help="the images are resized to this; default: 128")
    parser.add_argument("--family", action="append", default=[], help="only this one, as the table names it")
    parser.add_argument("--training", action="store_true", help="use training images")
    arguments = parser.parse_args()
    data, output = arguments.data, arguments.output / "instruments"
    warnings.simplefilter("ignore", pj.ConvergenceWarning)
    warnings.simplefilter("ignore", pj.ModelWarning)
    if arguments.training:
        originals = list(grey_images(data / "images/train400").values())[10:211:40]
        kernels = [shake(np.random.default_rng(0))]
    else:
        originals = list(grey_images(data / "images/set12").values())
        kernels = [
            kernel.astype(np.float32) for kernel in np.load(data / "instruments/camera_shake.npz").values()
        ]
    images = [
        transform.resize(each, (arguments.side,) * 2, anti_aliasing=True).astype(np.float32)
        for each in originals
    ]
    print(report.machine())
    if "mu" in arguments.parts:
        rows, rivals = choice_of_mu(images, kernels, arguments.family)
        report.table(output / "mu.md", rows)
        if rivals:
            report.table(output / "scikit-image.md", rivals)
    if "patterns" in arguments.parts:
        report.table(output / "patterns.md", pattern_steps(images))
    if "real" in arguments.parts:
        report.table(output / "real.md", real_data(data / "instruments", output))
    for part in (signals, microscope):
        if part.__name__ in arguments.parts:
            report.table(output / f"{part.__name__}.md", part(data / "instruments"))


if __name__ == "__main__":
    main()
