"""JAX's compilation cache, which spares later runs most of their time."""

import atexit
import os
import re
import shutil
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs

from hsbl_jax.commands import terminal

VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]*)"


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
    _replace_unreadable_entries(Path(folder))
    if terminal.watched():
        terminal.tell("Working. The first run on a problem of this size compiles, and is slower.")


def _replace_unreadable_entries(folder: Path) -> None:
    """A full disk or a kill cuts an entry short, and JAX never writes over one that exists.

    It warns just before it compiles again, so what is removed then is written anew in that run.
    """
    show = warnings.showwarning

    def remove_or_show(message: Warning | str, *more: Any, **named: Any) -> None:
        if not (match := re.match(_UNREADABLE, str(message))):
            return show(message, *more, **named)
        # The warning names only the function, so its entries for other sizes go too.
        with suppress(OSError):
            for entry in folder.glob(f"{match[1]}-*-cache"):
                entry.unlink(missing_ok=True)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = remove_or_show


def _give_arviz_a_cache() -> None:
    """ArviZ 0.23 cannot be imported unless it can write to the user's cache folder."""
    folder = platformdirs.user_cache_path("arviz", "arviz")
    nearest = next(filter(os.path.exists, (folder, *folder.parents)), folder)
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK)):
        os.environ["XDG_CACHE_HOME"] = spare = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, spare, ignore_errors=True)
