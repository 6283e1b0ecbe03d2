"""The commands of `hsbl`, a module each, and what they share."""

from enum import IntEnum


class Status(IntEnum):
    """Exit statuses. Python itself ends with 1, on a fault of the program."""

    SUCCESS = 0
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    VERDICT = 4  # is as bad as --fail-on names, or worse
    INTERRUPTED = 130  # as a shell reports SIGINT
    CLOSED_PIPE = 141  # and SIGPIPE

    @classmethod
    def of(cls, converged: bool, verdict: str = "sound", fail_on: str | None = None) -> "Status":
        if fail_on is not None and verdict in ("damaged", fail_on):
            return cls.VERDICT
        return cls.SUCCESS if converged else cls.NOT_CONVERGED
