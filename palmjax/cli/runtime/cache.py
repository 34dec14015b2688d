"""JAX's persistent compilation cache, which lets a second run start fast."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path


def use_compilation_cache() -> Path | None:
    """Keep every compilation, however quick, in the user's cache, and give its folder if it is in use.

    JAX's own setting of a folder wins.
    """
    import jax

    try:
        folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or user_cache() / "palmjax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # It holds code, so it is private.
    except (OSError, RuntimeError):  # No home, or a read-only one: the cache only saves time.
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    return folder if jax.config.values["jax_enable_compilation_cache"] else None


def heal_cache(warning: str) -> None:
    """Delete the entries of a program that JAX could not read. It never writes over one that exists."""
    import jax

    if found := re.match(r"Error reading .* entry for '([\w.<>-]+)'", warning):
        for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{found[1]}-*-cache"):
            with suppress(OSError):
                entry.unlink()


def user_cache() -> Path:
    chosen = Path(os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", ""))
    if chosen.is_absolute():
        return chosen
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
