"""The arguments of `hsbl`. A command's module, and JAX with it, is imported only to run it."""

import argparse
import math
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from hsbl_jax import __version__
from hsbl_jax.commands import Status, interrupts, terminal
from hsbl_jax.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    try:
        with warnings.catch_warnings(), interrupts.never_lost():
            warnings.showwarning = lambda message, *_, **__: terminal.warn([str(message)])
            return int(_dispatch(argv))
    except InputError as error:
        terminal.tell(f"Error: {error}")
        return int(Status.BAD_INPUT)
    except MemoryError:
        terminal.tell("Error: Memory ran out. Use a smaller model, or fewer modes and channels.")
        return int(Status.BAD_INPUT)
    except KeyboardInterrupt:
        return interrupts.interrupted()
    except BrokenPipeError:
        return int(Status.CLOSED_PIPE)


def _dispatch(argv: Sequence[str] | None) -> Status:
    parser = _parser()
    try:
        arguments = vars(parser.parse_args(argv))
    except SystemExit as stop:
        terminal.show("", end="")  # flushes the help, which may meet a closed pipe
        return Status(int(stop.code or 0))
    if (command := arguments.pop("command")) is None:
        terminal.show(parser.format_help(), end="")
        return Status.SUCCESS
    with interrupts.exit_at_once():
        module = import_module(f"hsbl_jax.commands.{_MODULES.get(command, command)}")
    return module.run(**arguments)


def _threshold(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is no fraction from 0 to 1. For 5%, give 0.05.")
    return value


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"give a whole number from 0 to {2**32 - 1}.")
    return int(text)


def _file(help: str, **more: Any) -> dict[str, Any]:
    return dict(type=Path, metavar="FILE", help=help) | more


_ARGUMENTS: dict[str, dict[str, Any]] = {
    "study": _file("the study file", metavar="STUDY"),
    "folder": _file("where to write (default: here)", metavar="FOLDER", nargs="?", default="."),
    "records": _file("CSV, XLSX, NumPy, MATLAB or UFF 58", metavar="RECORD", nargs="+"),
    "--json": dict(action="store_true", help="print JSON in place of text"),
    "--report": _file(
        "write an HTML report (with no FILE: report.html)", nargs="?", const="report.html"
    ),
    "--csv": _file("write the table as CSV"),
    "--netcdf": _file("write the draws as NetCDF, for ArviZ"),
    "--vtk": _file("write the losses on the model's geometry, as .vtu or .vtk for ParaView"),
    "model": _file(
        "a CalculiX or Abaqus-style deck, or an OpenSeesPy script to run", metavar="MODEL"
    ),
    "--output:folder": _file(
        "where to write model.npz and study.toml (default: MODEL-study)", metavar="FOLDER"
    ),
    "--substructures": dict(
        nargs="+",
        action="extend",
        metavar="NAME",
        help='the deck\'s element sets, or patterns such as "GIRDER_*"; or a dict in the script',
    ),
    "--by": dict(
        nargs="+",
        action="extend",
        metavar="SPLIT",
        help="split by storey, span, length, material, section or member, or by several in turn",
    ),
    "--pieces": dict(
        type=int, metavar="N", help="equal lengths to make of the whole, or of a span"
    ),
    "--up": dict(type=str.lower, choices=("x", "y", "z"), help="the vertical axis"),
    "--sensors": _file("a table with the columns name, node or x y z, and direction"),
    "--before": _file("the modes table of the intact structure"),
    "--after": _file("the modes table to judge"),
    "--ccx": _file("CalculiX, unless it is on the PATH", metavar="PROGRAM"),
    "--output": _file("the file to write (default: beside the input, and named after it)"),
    "--state": _file("resume from this file if it exists, and save to it"),
    "--fail-on": dict(
        type=str.lower,
        choices=("damaged", "unclear"),
        help=f"exit with {Status.VERDICT} where the verdict is this, or worse",
    ),
    "--threshold": dict(
        type=_threshold,
        metavar="FRACTION",
        help="a loss above this is damage (default: the study's, or 0.02)",
    ),
    "--method": dict(
        type=str.lower,
        help="collapsed, gaussian, student-t or laplace (default: the study's, or collapsed)",
    ),
    "--seed": dict(type=_seed, help="equal seeds give equal results (default: the study's, or 0)"),
    "--max-samples": dict(
        type=int, metavar="N", help="the most draws of a chain that has not converged"
    ),
    "--sampling-hz": dict(type=float, metavar="HZ", help="the rate, unless the file gives it"),
    "--channels": dict(
        nargs="+", metavar="NAME", help="the channels to use, or names for columns that have none"
    ),
    "--variable": dict(metavar="NAME", help="the variable or sheet that holds the record"),
    "--segments": dict(type=int, metavar="N", help="how many to cut from each record"),
    "--band-hz": dict(type=float, nargs=2, metavar=("LOW", "HIGH"), help="where to look for modes"),
    "--max-order": dict(type=int, metavar="N", help="the highest model order"),
}

# Each command is the function `run` in its module of `commands`, and takes these arguments.
# What follows a colon only tells two arguments of one name apart.
_COMMANDS = {
    "demo": ("assess a measured laboratory frame, with no input", "--report"),
    "init": ("write a small study that runs, to edit", "folder"),
    "import": (
        "read a CalculiX or OpenSeesPy model, and write a study for it",
        "model --output:folder --substructures --by --pieces --up --sensors --before --after --ccx",
    ),
    "check": ("show a study's model against its measured modes, with no sampling", "study"),
    "identify": (
        "find modes in accelerations, and write their table and a plot",
        "records --output --sampling-hz --channels --variable --segments --band-hz --max-order",
    ),
    "calibrate": (
        "fit the model to [before], and save the baseline",
        "study --output --method --seed --max-samples",
    ),
    "assess": (
        "find what lost stiffness between [before] and [after]",
        "study --json --report --csv --netcdf --vtk --threshold --method --seed --fail-on "
        "--max-samples",
    ),
    "track": (
        "follow the losses through [[surveys]]",
        "study --state --json --report --csv --fail-on --max-samples",
    ),
    "detect": ("show the smallest losses that the sensors would find", "study"),
}
_MODULES = {"import": "import_model"}  # a keyword cannot name a module


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hsbl",
        description="Which parts of a structure lost stiffness, how much, and how sure that is.",
        epilog="Start with `hsbl demo`, `hsbl init` or `hsbl import`. Exit status: "
        f"{Status.SUCCESS} success, {Status.BAD_INPUT} bad input, "
        f"{Status.NOT_CONVERGED} no convergence, "
        f"{Status.VERDICT} a verdict of --fail-on.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"hsbl {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, (job, arguments) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=job, description=f"{job[0].upper()}{job[1:]}.", allow_abbrev=False
        )
        for argument in arguments.split():
            command.add_argument(argument.partition(":")[0], **_ARGUMENTS[argument])
    return parser
