"""Running the OpenSeesPy script that a user names."""

import inspect
import sys
import traceback
from collections.abc import Mapping
from contextlib import chdir, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from hsbl_jax.errors import InputError, suggest
from hsbl_jax.files.programs.opensees import opensees
from hsbl_jax.files.reading import Log

USUAL_NAMES = ("substructures", "groups")


class Script(NamedTuple):
    """What a script left behind, besides the domain."""

    substructures: Mapping[str, Any] | None
    groups: Mapping[str, Any] | None
    sensors: Mapping[str, Any]


def run_script(path: Path, variable: str | None = None) -> Script:
    """Run it as `python script.py` would. If it only defines `build`, call that.

    `build` may return the substructures, or those and the sensors.
    """
    source, ops = Log().read(path), opensees()
    module = ModuleType("__main__")
    module.__file__, names = str(path), vars(module)
    usual = sys.argv, sys.path[:], sys.modules["__main__"], sys.dont_write_bytecode
    sys.argv, sys.modules["__main__"], sys.dont_write_bytecode = [str(path)], module, True
    sys.path.insert(0, str(path.resolve().parent))
    ops.wipe()
    try:
        with redirect_stdout(sys.stderr), chdir(Path.cwd()):  # the script may change folders
            try:
                exec(compile(source, str(path), "exec"), names)
            except SystemExit as stop:
                if stop.code:
                    raise RuntimeError(f"it exited with {stop.code!r}") from stop
            if not ops.getEleTags() and inspect.isfunction(names.get("build")):
                built = names["build"]()
                returned = built if isinstance(built, tuple) else (built,)
                given = zip(("substructures", "sensors"), returned, strict=False)
                names |= {name: x for name, x in given if isinstance(x, Mapping)}
    except Exception as error:
        lines = [
            x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == str(path)
        ]
        where = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(
            f"{where}: the script failed with {type(error).__name__}: {error}. Make it run with "
            "`python` first."
        ) from error
    finally:
        sys.argv, sys.path[:], sys.modules["__main__"], sys.dont_write_bytecode = usual
    if not ops.getEleTags():
        raise InputError(
            f"{path} left no elements in the OpenSees domain. Let it build the model, or define "
            "a function build() that does; and remove any wipe() at its end."
        )
    tables = {x: y for x, y in names.items() if isinstance(y, Mapping) and not x.startswith("__")}
    if variable is not None and variable not in tables:
        hint = suggest(variable, tables) if tables else "It defines none."
        raise InputError(f"{path} has no dict of element tags named {variable!r}. {hint}")
    variable = variable or next((name for name in USUAL_NAMES if name in tables), "")
    groups = tables.get("groups") if variable == "substructures" else None
    sensors = tables.get("sensors", {})
    # A script may have a dict of that name for its own ends.
    pairs = all(isinstance(x, tuple | list) and len(x) == 2 for x in sensors.values())
    return Script(tables.get(variable), groups, sensors if pairs else {})
