"""A table of the study file, with checked access to its keys."""

import math
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hsbl_jax.errors import InputError, suggest
from hsbl_jax.files.reading import Log
from hsbl_jax.files.tables.text import decode

_KINDS = {str: "text in quotes", int: "a whole number", float: "a number", dict: "a table"}
# What a word processor or a web page makes of plain text.
_TYPOGRAPHY = str.maketrans("“”„‘’−–\xa0\u202f\u2009\u3000", '"""\'\'--    ')


@dataclass(frozen=True)
class Section:
    values: dict[str, Any]
    study: Path
    name: str = ""
    log: Log = field(default_factory=Log, repr=False, compare=False)

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def __str__(self) -> str:
        return f"{self.study}, [{self.name}]" if self.name else str(self.study)

    def error(self, message: str) -> InputError:
        return InputError(f"{self}: {message}")

    def note(self, message: str) -> None:
        self.log.note(f"In [{self.name}], {message}")

    def allow(self, *keys: str) -> "Section":
        for key in self:
            if key not in keys:
                raise self.error(f"the key {key!r} is unknown here. {suggest(key, keys)}")
        return self

    def one_of(self, *keys: str) -> str:
        """Which of these rival keys is given."""
        given = [key for key in keys if key in self]
        if len(given) != 1:
            found = " and ".join(given) + " are both given" if given else "a key is missing"
            raise self.error(f"{found}. Give {' or '.join(keys)}.")
        return given[0]

    def get(self, key: str, kind: type, default: Any = None) -> Any:
        return self._checked(key, self.values[key], kind) if key in self else default

    def need(self, key: str, kind: type) -> Any:
        return self.get(self.one_of(key), kind)

    def each(self, key: str, kind: type) -> list[Any]:
        """A list, which may be written as its only item, or left out."""
        value = self.values.get(key, [])
        items = value if isinstance(value, list) else [value]
        return [self._checked(key, item, kind) for item in items]

    def child(self, key: str, short_for: str | None = None) -> "Section":
        """A table inside this one. A plain value stands for a table with the key `short_for`."""
        value = self.values.get(key, {})
        if short_for and not isinstance(value, dict):
            value = {short_for: _unquoted(value) if short_for == "row" else value}
        return Section(self._checked(key, value, dict), self.study, self._inner(key), self.log)

    def children(self, key: str) -> list["Section"]:
        tables, name = self.each(key, dict), self._inner(key)
        return [
            Section(table, self.study, f"{name} {number}" if tables[1:] else name, self.log)
            for number, table in enumerate(tables, 1)
        ]

    def path(self, key: str) -> Path:
        return self.locate(self.need(key, str))

    def locate(self, name: str) -> Path:
        """A path as the study gives it: from the study's folder, with either kind of slash."""
        if re.search(r"[\x00-\x1f]", name):
            raise self.error(f"the path {name!r} has a backslash in double quotes. Write it as /.")
        name = name.strip().replace("\\", "/")
        return self.study.parent / (Path(name).expanduser() if name.startswith("~/") else name)

    def _inner(self, key: str) -> str:
        key = key if re.fullmatch(r"[\w-]+", key) else f'"{key}"'
        return f"{self.name}.{key}" if self.name else key

    def _checked(self, key: str, value: Any, kind: type) -> Any:
        if kind in (int, float):
            value = _unquoted(value)
        if kind is int and type(value) is float and abs(value) < 1e15 and value.is_integer():
            value = int(value)
        if kind is float and type(value) is int and abs(value) < 1e300:
            value = float(value)
        infinite = isinstance(value, float) and not math.isfinite(value)
        if infinite or kind not in (object, type(value)):
            raise self.error(f"{key} is {value!r}. Write it as {_KINDS.get(kind, 'a list')}.")
        return value


def _unquoted(value: Any) -> Any:
    """A number that was written in quotes. Any other value stays as it is."""
    if isinstance(value, str) and re.fullmatch(r"[+-]?\d{1,18}(\.\d+)?([eE][+-]?\d+)?", value):
        return int(value) if value.lstrip("+-").isdecimal() else float(value)
    return value


def _parse(text: str, path: Path, log: Log) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except ValueError:
        if (plain := text.translate(_TYPOGRAPHY)) == text:
            raise
    log.note(f"The curly quotes, long dashes or no-break spaces in {path.name} were read as plain.")
    return tomllib.loads(plain)


def read_sections(path: Path, log: Log) -> Section:
    text = decode(log.read(path), path, log)
    try:
        return Section(_parse(text, path, log), path, log=log)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = "Put text, and keys with spaces, in straight quotes, and give each key once."
        if "\\" in line:
            hint = "Write paths with / in place of \\."
        elif re.search(r"=\s*-?\d+,\d", line):
            hint = "Write decimals with a point."
        quoted = f" The line is {line[:100]!r}." if line else ""
        raise InputError(f"{path} is not valid TOML: {error}.{quoted} {hint}") from None
