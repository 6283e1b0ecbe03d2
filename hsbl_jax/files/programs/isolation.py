"""Work on a copy of this process, for a program whose state cannot be saved or put back."""

import faulthandler
import gc
import os
import pickle
import signal
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import IO, NoReturn, TypeVar

from hsbl_jax.errors import InputError

Result = TypeVar("Result")


class Stopped(InputError):
    """The program gave up, or crashed."""


def can_copy() -> bool:
    return hasattr(os, "fork")


def in_copy(work: Callable[[], Result], program: str) -> Result:
    """The result of `work` in a forked process. What it prints is shown only if it fails.

    A fork has only the calling thread, so `work` must not use JAX, whose threads may hold locks.
    """
    with tempfile.TemporaryFile() as answer, tempfile.TemporaryFile() as printed:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r".*fork\(\)")
            child = os.fork()
        if not child:
            _serve(work, answer, printed)
        try:
            with suppress(ChildProcessError):  # the caller ignores SIGCHLD
                os.waitpid(child, 0)
        except BaseException:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            raise
        answer.seek(0)
        try:
            outcome, value = pickle.load(answer)
        except (EOFError, pickle.UnpicklingError):
            outcome, value = "stopped", None
        printed.seek(0)
        said = " ".join(printed.read()[-600:].decode(errors="replace").split())
    if outcome == "returned":
        return value
    if outcome == "raised":
        raise value
    raise Stopped(f"{program} stopped" + (f", and said: {said}" if said else " without a word."))


def _serve(work: Callable[[], object], answer: IO[bytes], printed: IO[bytes]) -> NoReturn:
    try:
        gc.disable()  # freeing one of the parent's JAX arrays could wait for a lock for ever
        faulthandler.disable()
        for descriptor in (1, 2):
            os.dup2(printed.fileno(), descriptor)
        # A notebook's streams are sockets, which belong to the parent.
        streams = sys.stdout, sys.stderr
        sys.stdout = sys.stderr = open(2, "w", 1, errors="replace", closefd=False)  # noqa: SIM115
        outcome: tuple[str, object]
        try:
            outcome = "returned", work()
        except (InputError, MemoryError) as error:
            outcome = "raised", error
        except Exception as error:
            outcome = "raised", RuntimeError(traceback.format_exc())
            if type(error).__name__ == "OpenSeesError":  # its reason is in what was printed
                outcome = "stopped", None
        pickle.dump(outcome, answer, pickle.HIGHEST_PROTOCOL)
        answer.flush()
        del streams  # held until now, so that their buffers are not written a second time
    finally:
        os._exit(0)
