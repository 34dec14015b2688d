"""The user's cache, and JAX's persistent compilation cache within it, which lets a second run start fast."""

import os
import re
import stat
import warnings
from contextlib import suppress
from pathlib import Path


def cache_folder(name: str, chosen: str | None = None) -> Path | None:
    """A folder in the user's cache, or the ``chosen`` one, provided that nobody else can write to it.

    Compiled programs are run and stamps are believed, so whoever can write them controls the result.
    """
    from platformdirs import user_cache_path

    try:
        folder = Path(chosen or user_cache_path(name, appauthor=False, opinion=False))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):  # No home, or a read-only one.
        return None
    if os.name == "posix" and (found.st_uid != os.geteuid() or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        warnings.warn(f"the cache {folder} is not used, as others can write to it", stacklevel=1)
        return None
    return folder


def use_compilation_cache() -> None:
    """Keep every compilation, however quick. JAX's own setting of a folder wins."""
    import jax

    folder = cache_folder("palmjax", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)


def heal_cache(warning: str) -> None:
    """Delete the entries of a program that JAX could not read. It never writes over one that exists."""
    import jax

    if found := re.match(r"Error reading .* entry for '([\w.<>-]+)'", warning):
        for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{found[1]}-*-cache"):
            with suppress(OSError):
                entry.unlink()
