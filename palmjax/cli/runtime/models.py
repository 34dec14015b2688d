"""What ``--model`` names: the network that ships, or a file."""

from pathlib import Path

import palmjax as pj
from palmjax.cli.runtime.failures import UsageError

_SHIPPED = "natural"


def model_files(name: str | None) -> list[Path]:
    """The inputs that the option adds to a command."""
    return [] if name in (None, _SHIPPED) else [Path(str(name))]


def read_model(name: str | None) -> "pj.Unrolled | None":
    if name is None:
        return None
    if name == _SHIPPED:
        return pj.shipped_model(name)
    if not Path(name).suffix and not Path(name).exists():
        raise UsageError(f"a model is {_SHIPPED}, or a file from palmjax train; not {name}")
    return pj.load(name)
