"""A small cache for work that depends only on models and surveys."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

Result = TypeVar("Result")


class _Call:
    """Arguments that compare by fingerprint, where they have one."""

    def __init__(self, arguments: tuple[Any, ...]):
        self.arguments = arguments
        self.key = tuple(getattr(argument, "fingerprint", argument) for argument in arguments)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Call) and self.key == other.key


def remember(calls: int) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Keep the results of the last few calls. Callers must not change them."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        cached = lru_cache(calls)(lambda call: function(*call.arguments))
        return wraps(function)(lambda *arguments: cached(_Call(arguments)))

    return decorate
