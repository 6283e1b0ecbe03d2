"""The commands of `hsbl`, a module each, and what they share."""

from enum import IntEnum


class Status(IntEnum):
    """Exit statuses. Python itself ends with 1, on a fault of the program."""

    SUCCESS = 0
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130  # as a shell reports SIGINT
    CLOSED_PIPE = 141  # and SIGPIPE

    @classmethod
    def of(cls, converged: bool) -> "Status":
        return cls.SUCCESS if converged else cls.NOT_CONVERGED
