"""What calibration loses against the true instrument, what it costs, and what it finds in real scans.

    python -m experiments.calibration --faults axis tilt shifts rings delays phases none exact [--draws 20]
    python -m experiments.calibration --ring
    python -m experiments.calibration --data DIR --real fan neutron radial
    python -m experiments.calibration --figure docs/images/calibration.png

``none`` is a CT scanner and ``exact`` an MRI scanner that is just as described. The search's constants were
chosen on seeds from 100 on. ``DIR`` holds ``instruments/ct_fan_limited.mat`` and its ``_truth.png`` (Helsinki
Tomography Challenge 2022), ``instruments/ct_neutron.tif`` (github.com/nghia-vo/sarepy), and
``mri/radial.cfl`` with its ``_trajectory.cfl`` (github.com/mrirecon/sms-nlinv).
"""

import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import palmjax as pj
from experiments import report
from experiments.calibration import real, simulated
from experiments.scanner.bart import as_trajectory, bart

FAULTS = dict.fromkeys(("axis", "tilt", "shifts", "rings", "none"), simulated.ct) | dict.fromkeys(
    ("delays", "phases", "exact"), simulated.mri
)


def measure(fault: str, draws: int) -> dict[str, str]:
    rows = []
    for seed in range(draws):
        case, row = FAULTS[fault](fault, seed), []
        for run in (case.default, case.true):
            start = time.process_time()
            image = np.asarray(run()[0])
            row += [float(pj.psnr(image.reshape(case.truth.shape), case.truth)), time.process_time() - start]
        rows.append(row)
        print(fault, seed, np.round(row, 2), flush=True)
    ours, seconds, true, true_seconds = np.transpose(rows)
    lost = {"dB lost, mean": f"{np.mean(true - ours):.2f}", "worst": f"{np.max(true - ours):.2f}"}
    return {"fault": fault} | lost | {"time, over the true one's": f"{np.median(seconds / true_seconds):.1f}"}


def against_ring(draws: int) -> str:
    """The error of the delays, in samples, on radial scans with six coils; RING needs several."""
    errors = []
    for seed in range(1, 4 * draws, 4):
        case = simulated.mri("delays", seed)
        data, k, true = case.timing
        points = as_trajectory(np.stack([k.real, k.imag], -1))
        second, first, both = -bart("estdelay -R t k", t=points, k=data.T[None]).real.ravel()
        ours = case.default()[1].calibration.get("delays", 0)
        errors.append([np.abs(each - true).max() for each in (ours, [[first, both], [both, second]])])
    return "largest error of a delay, median: palmjax {:.3f}, bart estdelay -R {:.3f}".format(
        *np.median(errors, 0)
    )


def draw(path: Path) -> None:
    names = {"shifts": "CT, shifted views", "rings": "CT, rings", "delays": "Radial MRI, gradient delays"}
    figure = Figure(figsize=(8.4, 6), layout="constrained", dpi=90)
    for column, (fault, name) in zip(figure.subplots(2, 3).T, names.items(), strict=True):
        case = FAULTS[fault](fault, 6, 96)
        for axes, run, title in zip(
            column, (case.described, case.default), (name, "Calibrated"), strict=True
        ):
            image, truth = np.squeeze(run()[0]), case.truth.squeeze()
            axes.imshow(image, cmap="gray", vmin=0, vmax=truth.max())
            axes.set(title=f"{title}\n{pj.psnr(image, truth, peak=truth.max()):.1f} dB", xticks=[], yticks=[])
    figure.savefig(path)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--faults", nargs="+", choices=FAULTS, default=[])
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--ring", action="store_true", help="compare the delays with BART's")
    parser.add_argument("--real", nargs="+", choices=("fan", "neutron", "radial"), default=[])
    parser.add_argument("--data", type=Path, metavar="DIR", help="the benchmark data")
    parser.add_argument("--figure", type=Path, metavar="FILE")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pj.ModelWarning)
    if arguments.faults:
        report.table(
            arguments.output / "calibration.md", [measure(f, arguments.draws) for f in arguments.faults]
        )
    if arguments.ring:
        print(against_ring(arguments.draws))
    for name in arguments.real:
        for label, figure in getattr(real, name)(arguments.data):
            print(f"{name}, {label}: {figure}", flush=True)
    if arguments.figure:
        draw(arguments.figure)


if __name__ == "__main__":
    main()
