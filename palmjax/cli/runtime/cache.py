"""JAX's persistent compilation cache, which lets a second run start fast."""

import os
import sys
from pathlib import Path


def use_compilation_cache() -> None:
    """Keep every compilation, however quick, in the user's cache. JAX's own setting of a folder wins."""
    import jax

    try:
        folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or _user_cache() / "palmjax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # It holds code, so it is private.
    except (OSError, RuntimeError):  # No home, or a read-only one: the cache only saves time.
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)


def _user_cache() -> Path:
    chosen = Path(os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", ""))
    if chosen.is_absolute():
        return chosen
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
