"""Race palmjax against its peers, to the same accuracy.

    python -m experiments.peers [FAMILY ...] --data DIR [--scico PYTHON] [--cr-sparse PYTHON]

Each family writes a table, a plot and raw JSON to results/peers. References and calibrated efforts are kept
in its folder `cache`. Time on a quiet machine, with OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE unset.
"""

import argparse
import platform
import re
import sys
import warnings
from pathlib import Path

import palmjax as pj
from experiments import report
from experiments.peers import (
    coils,
    dense,
    ill_posed,
    lasso,
    present,
    process,
    pursuit,
    radial,
    transforms,
    tv,
    wavelet,
)
from experiments.peers.cache import Cache
from experiments.peers.entrants import Entrant, Setup, installed
from experiments.peers.race import race

FAMILIES = {
    "pursuit": pursuit.rows,
    "wavelet": wavelet.rows,
    "tv": tv.rows,
    "ill-posed": ill_posed.rows,
    "coils": coils.rows,
    "radial": radial.rows,
    "batch": lasso.batch_rows,
    "lasso": lasso.rows,
    "path": lasso.path_rows,
    "dense": dense.rows,
    "transforms": transforms.rows,
    "process": process.rows,
}


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    libraries = f"NumPy {installed('numpy')}, SciPy {installed('scipy')}"
    return f"{model[1] if model else platform.processor()}; {report.machine()}; {libraries}"


def parse() -> argparse.Namespace:
    parser = report.parser(__doc__, data=True)
    add = parser.add_argument
    add("families", nargs="*", metavar="FAMILY", help=f"of {', '.join(FAMILIES)}; all by default")
    add("--rows", default="", metavar="TEXT", help="only the problems whose name holds this text")
    add("--solvers", nargs="+", metavar="NAME", help="run only these; the others show their cached results")
    add("--rounds", type=int, default=5, help="the most timed rounds; 0 only calibrates (default: 5)")
    for peer in ("scico", "cr-sparse"):
        add(f"--{peer}", type=Path, metavar="PYTHON", help=f"the interpreter of an environment with {peer}")
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(FAMILIES):
        parser.error(f"unknown family {', '.join(sorted(unknown))}; choose from {', '.join(FAMILIES)}")
    for path in (arguments.data, arguments.scico, arguments.cr_sparse):
        if path and not path.exists():
            parser.error(f"{path} does not exist")
    return arguments


def main() -> None:
    arguments = parse()
    folder, hardware = arguments.output / "peers", machine()
    pythons = {"scico": arguments.scico, "cr-sparse": arguments.cr_sparse}
    setup = Setup(
        arguments.data, Cache(folder / "cache"), {k: p and p.absolute() for k, p in pythons.items()}
    )

    def chosen(entrant: Entrant) -> bool:
        return not arguments.solvers or entrant.name.lower() in map(str.lower, arguments.solvers)

    warnings.simplefilter("ignore", pj.ConvergenceWarning)
    warnings.filterwarnings("ignore", "invalid value encountered in _soft_thresh")  # SigPy, harmlessly at 0
    print(hardware, end="\n\n")
    # In this order: once SigPy has compiled its shrinkage for complex numbers, it fails on real ones.
    for family in (family for family in FAMILIES if family in (arguments.families or FAMILIES)):
        outcomes = []
        for name, build in FAMILIES[family](setup).items():
            if arguments.rows in name:
                print(f"{family}: {name}", file=sys.stderr, flush=True)
                row = build()
                results = race(name, row, setup.cache, chosen, arguments.rounds)
                outcomes.append(present.Outcome(name, row.measure, row.accuracy, results))
        if outcomes:
            present.write(folder / family, outcomes, hardware)
        else:
            print(f"{family}: no problem's name holds {arguments.rows!r}", file=sys.stderr)


if __name__ == "__main__":
    main()
