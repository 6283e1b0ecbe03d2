"""Ctrl-C, at the two moments when JAX would turn it into a crash or a traceback."""

import _thread
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hsbl_jax.commands import Status, terminal


def interrupted() -> int:
    terminal.tell("Interrupted.")
    return int(Status.INTERRUPTED)


@contextmanager
def exit_at_once() -> Iterator[None]:
    """For imports: jaxlib crashes on an exception while it loads, and nothing needs tidying yet."""
    usual = signal.getsignal(signal.SIGINT)
    ours = usual is signal.default_int_handler
    ours &= threading.current_thread() is threading.main_thread()
    if ours:
        signal.signal(signal.SIGINT, lambda *_: os._exit(interrupted()))
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, usual)


@contextmanager
def never_lost() -> Iterator[None]:
    """Python prints and drops an interrupt that lands in JAX's garbage-collection callback."""
    usual = sys.unraisablehook

    def hook(dropped: Any) -> None:
        if dropped.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, _thread.interrupt_main).start()
        else:
            usual(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual
