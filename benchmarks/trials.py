"""The reference trials and measured structures, which may lie beside a checkout."""

import importlib
import sys
from pathlib import Path
from types import ModuleType

REFERENCE = Path(__file__).resolve().parents[2] / "shared"
MISSING = "Skipped: the reference data in ../shared is not part of a clone."


def present() -> bool:
    return REFERENCE.is_dir()


def script(name: str) -> ModuleType:
    """One of "structures", "events", "score" and "measured"."""
    if (folder := str(REFERENCE / "trials")) not in sys.path:
        sys.path.append(folder)
    return importlib.import_module(name)
