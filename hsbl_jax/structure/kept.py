"""Work that is kept on the object that it was done for, and goes when that object goes."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Result = TypeVar("Result")
MOST = 2  # results of one kind; a factorisation or a basis is as large as the model


class Kept:
    """It is no part of its owner's value: all are equal, and a pickle or a deep copy is empty."""

    def __init__(self) -> None:
        self._results: dict[str, dict[Hashable, Any]] = {}

    def get(self, kind: str, key: Hashable, compute: Callable[[], Result]) -> Result:
        """The last result of this kind and key, or a new one. Callers must not change it."""
        results = self._results.setdefault(kind, {})
        result = results.pop(key) if key in results else compute()
        results[key] = result
        for oldest in list(results)[:-MOST]:
            results.pop(oldest, None)
        return result

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kept)

    def __hash__(self) -> int:
        return 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Kept, ()
