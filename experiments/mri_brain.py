"""Single-coil MRI of 50 brain images from pseudo-radial samples, by total variation on a real image.

    python -m experiments.mri_brain --data DIR [--percent 20]

``DIR/mri`` holds ``brain50/`` and ``mask_20.mat``, which are ``data/BrainImages_test`` and the masks of
github.com/jianzhangcs/ISTA-Net-PyTorch. The protocol is that project's: ``b = mask · fft2(x)`` without
noise, and the PSNR of the real part, clipped to [0, 1]. Every setting of the solver is the default.
"""

from pathlib import Path

import numpy as np

import palmjax as pj
from experiments import report


def scores(folder: Path, percent: int) -> dict[str, np.ndarray]:
    """The PSNR of each image, by method."""
    if not (paths := sorted((folder / "brain50").glob("*.png"))):
        raise SystemExit(f"{folder / 'brain50'} holds no PNG images")
    images = np.stack([pj.files.read_image(path) for path in paths])
    kspace = pj.files.read_array(folder / f"mask_{percent}.mat") * np.fft.fft2(images, norm="ortho")
    estimates = {
        "zero filling": np.fft.ifft2(kspace, norm="ortho").real,
        "total variation": np.asarray(pj.mri.reconstruct(kspace, axes="syx", centred=False, nonneg=True)),
    }
    return {name: np.array(list(map(pj.psnr, found.clip(0, 1), images))) for name, found in estimates.items()}


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--percent", type=int, default=20, help="which mask to use")
    arguments = parser.parse_args()
    print(f"PSNR in dB at {arguments.percent} %")
    rows = [
        {"method": name, "mean": f"{psnr.mean():.2f}", "worst": f"{psnr.min():.2f}"}
        for name, psnr in scores(arguments.data / "mri", arguments.percent).items()
    ]
    report.table(arguments.output / "mri_brain.md", rows)


if __name__ == "__main__":
    main()
