"""The libraries that only some formats need, and that an extra of the package installs."""

from importlib import import_module
from types import ModuleType

from palmjax.files.errors import FileError, StrPath


def optional_library(name: str, path: StrPath) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise FileError(path, f"needs the package {name}; install it, or palmjax's extra [mri]") from None
