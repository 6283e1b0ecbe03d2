"""JAX's compilation cache, which spares later runs most of their time."""

import atexit
import os
import shutil
import tempfile
import warnings
from pathlib import Path

import jax
import platformdirs

from hsbl_jax.commands import terminal

VARIABLE = "JAX_COMPILATION_CACHE_DIR"


def keep_compilations() -> None:
    folder = os.environ.get(VARIABLE, str(platformdirs.user_cache_path("hsbl_jax", False) / "jax"))
    _give_arviz_a_cache()
    if not folder:
        return
    try:
        if "://" not in folder:
            # The entries are machine code, so nobody else may write them.
            Path(folder).mkdir(0o700, parents=True, exist_ok=True)
    except OSError as error:
        terminal.tell(
            f"Note: Compiled code cannot be kept in {folder} ({error.strerror}), so every run is "
            f"as slow as the first. Set {VARIABLE} to another folder."
        )
        jax.config.update("jax_compilation_cache_dir", None)
        return
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    # A read-only or full folder still serves what it holds.
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    if terminal.watched():
        terminal.tell("Working. The first run on a problem of this size compiles, and is slower.")


def _give_arviz_a_cache() -> None:
    """ArviZ 0.23 cannot be imported unless it can write to the user's cache folder."""
    folder = platformdirs.user_cache_path("arviz", "arviz")
    nearest = next(filter(os.path.exists, (folder, *folder.parents)), folder)
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK)):
        os.environ["XDG_CACHE_HOME"] = spare = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, spare, ignore_errors=True)
