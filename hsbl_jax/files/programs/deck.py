"""An Abaqus-style deck, read as CalculiX reads it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

from hsbl_jax.errors import InputError, suggest
from hsbl_jax.files.reading import Log
from hsbl_jax.structure.geometry import NODE_COUNTS, Element

_KINDS = {
    r"C3D4": "tetra",
    r"C3D6": "wedge",
    r"C3D8[RI]?": "hexahedron",
    r"C3D10T?": "tetra10",
    r"C3D15": "wedge15",
    r"C3D20R?": "hexahedron20",
    r"(S|M3D|CPS|CPE|CAX|US)3": "triangle",
    r"(S|M3D|CPS|CPE|CAX)4R?": "quad",
    r"(S|M3D|CPS|CPE|CAX)6": "triangle6",
    r"(S|M3D|CPS|CPE|CAX)8R?": "quad8",
    r"B[23]1R?|T[23]D2|SPRING[A2]|DASHPOTA|GAPUNI|U1": "line",
    r"B32R?|T3D3": "line3",
    r"SPRING1|MASS|DCOUP3D": "vertex",
}
WITHOUT_STIFFNESS = ("MASS", "DASHPOTA", "DCOUP3D")
_SECTIONS = ("SOLID", "SHELL", "BEAM", "BEAMGENERAL", "MEMBRANE", "USER")
PROPERTIES = ("SPRING", "GAP", *(f"{kind}SECTION" for kind in _SECTIONS))
NONLINEAR = ("HYPERELASTIC", "HYPERFOAM", "USERMATERIAL", "DEFORMATIONPLASTICITY")


@dataclass(eq=False)
class Card:
    """A keyword and its data. ccx ignores blanks and letter case, so names are kept without."""

    name: str
    options: dict[str, str]
    line: str  # as it was written
    origin: str = ""
    data: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, line: str, origin: str = "") -> "Card":
        name, *options = squeeze(line[1:]).split(",")
        return cls(name, dict(x.partition("=")[::2] for x in options if x), line, origin)

    def spelled(self, option: str) -> str:
        """An option's value in the user's own letter case."""
        pairs = (x.partition("=") for x in self.line.split(","))
        return next(value.strip() for key, _, value in pairs if squeeze(key) == option)

    def rows(self) -> list[list[str]]:
        return [squeeze(line).rstrip(",").split(",") for line in self.data]

    def text(self) -> str:
        return "\n".join([self.line, *self.data])

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ValueError, IndexError, KeyError) as error:
            raise InputError(
                f"{self.origin}: the card {self.line[:80]!r} could not be read ({error}). "
                "Correct its options or its data."
            ) from error


def squeeze(text: str) -> str:
    return "".join(text.split()).upper()


def number(word: str) -> float:
    """A Fortran real, which may be blank, or have D or nothing before its exponent."""
    try:
        return float(word or 0)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])D?([+-]\d+)$|D(\d+)$", r"E\1\2", word))


def read_cards(path: Path, log: Log) -> list[Card]:
    cards: list[Card] = []
    for line, origin in _lines(path, log, ()):
        if line.startswith("*"):
            cards.append(Card.of(line, origin))
        elif cards:
            cards[-1].data.append(line)
    return cards


def _lines(path: Path, log: Log, outer: tuple[Path, ...]) -> Iterator[tuple[str, str]]:
    if path.resolve() in (x.resolve() for x in outer):
        raise InputError(f"{path} includes itself. Remove that *INCLUDE from {outer[-1].name}.")
    if outer and path.is_file() and path.stat().st_size < 99 and not path.read_bytes().strip():
        return
    data = log.read(path)
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    for count, line in enumerate(map(str.strip, re.split(r"\r\n?|\n", text)), 1):
        if not line.startswith("*"):
            if line:
                yield line, ""
        elif squeeze(line).startswith("*INCLUDE"):
            name = line.partition("=")[2].strip().strip('"').replace("\\", "/")
            # ccx starts from the main deck's folder, and other programs from the including file's.
            choices = [(*outer, path)[0].parent / name, path.parent / name]
            included = next((x for x in choices if x.exists()), choices[0])
            yield from _lines(included, log, (*outer, path))
        elif not line.startswith("**"):
            yield line, f"{path}, line {count}"


class Deck:
    """The model's cards, and what they define."""

    def __init__(self, cards: list[Card]):
        starts = [n for n, card in enumerate(cards) if card.name == "STEP"]
        self.cards = cards[: starts[0]] if starts else cards
        self.steps = [cards[a:b] for a, b in zip(starts, [*starts[1:], None], strict=False)]
        instances = [card for card in self.cards if card.name == "INSTANCE"]
        for card in (x for n, x in enumerate(instances) if n or x.data):
            raise InputError(
                f"{card.origin}: CalculiX ignores *INSTANCE, so it would mix up or misplace the "
                "parts. Write the deck without parts and assemblies."
            )
        self.nodes: dict[int, list[float]] = {}
        self.elements: dict[int, Element] = {}
        self.types: dict[int, str] = {}
        self.sets: dict[str, list[int]] = {}
        self.spellings: dict[str, str] = {}
        self.materials: dict[str, list[Card]] = {}
        readers = {"NODE": self._nodes, "ELEMENT": self._elements, "ELSET": self._set}
        for name, read in readers.items():  # in ccx's order, whatever the deck's
            for card in (card for card in self.cards if card.name == name):
                with card.reading():
                    read(card)
        material: list[Card] = []
        for card in self.cards:
            if card.name == "MATERIAL":
                material = self.materials.setdefault(card.options.get("NAME", ""), [])
            elif card.name in ("ELASTIC", "DENSITY", "EXPANSION", *NONLINEAR):
                material.append(card)
        # An element's last section wins.
        self.sections = {x: card for card in self.cards for x in self.covered(card)}

    def covered(self, card: Card) -> list[int]:
        """The elements to which a card gives a stiffness."""
        if card.name not in PROPERTIES:
            return []
        members = self.sets.get(card.options.get("ELSET", ""), ())
        return [x for x in dict.fromkeys(members) if x in self.elements]

    def matching(self, pattern: str) -> dict[str, list[int]]:
        """The element sets with this name, or that fit this pattern."""
        key = squeeze(pattern)
        names = [key] if key in self.sets else [x for x in self.sets if fnmatchcase(x, key)]
        if not names:
            spelled = {name.lower(): name for name in self.spellings.values()}
            hint = re.sub(
                r"'([^']*)'", lambda x: repr(spelled.get(x[1], x[1])), suggest(pattern, spelled)
            )
            raise InputError(
                f"The deck has no element set {pattern!r}. "
                f"{hint if spelled else 'It has none: choose a split from the geometry.'}"
            )
        return {self.spellings[name]: self.sets[name] for name in names}

    def materials_of(self, card: Card) -> list[str]:
        if "COMPOSITE" in card.options:
            return [row[2] for row in card.rows() if len(row) > 2]
        return [card.options["MATERIAL"]] if "MATERIAL" in card.options else []

    def labels(self) -> dict[str, dict[int, str]]:
        """Each element's material and section."""
        cards = set(self.sections.values())
        materials = {x: "+".join(dict.fromkeys(self.materials_of(x))) or x.name for x in cards}
        sections = {x: self.spellings[x.options["ELSET"]] for x in cards}
        return {
            what: {x: names.get(self.sections.get(x), kind) for x, kind in self.types.items()}  # type: ignore[arg-type]
            for what, names in (("material", materials), ("section", sections))
        }

    def drawn(self) -> list[Element]:
        reaches = {card: _reach(card) for card in set(self.sections.values())}
        return [
            element._replace(reach=reaches[self.sections[x]]) if x in self.sections else element
            for x, element in self.elements.items()
        ]

    def _members(self, card: Card) -> list[int]:
        if "ELSET" not in card.options:
            return []
        self.spellings.setdefault(card.options["ELSET"], card.spelled("ELSET"))
        return self.sets.setdefault(card.options["ELSET"], [])

    def _nodes(self, card: Card) -> None:
        for node, *point in card.rows():
            self.nodes[int(node)] = [*map(number, point), 0.0, 0.0, 0.0][:3]

    def _elements(self, card: Card) -> None:
        name = card.options["TYPE"]
        kind = next((x for pattern, x in _KINDS.items() if re.fullmatch(pattern, name)), None)
        if kind is None:
            raise InputError(
                f"{card.origin}: elements of type {name} cannot be imported. Use CalculiX's "
                "solids, shells, membranes, plane elements, beams, trusses, springs or masses."
            )
        count, members = NODE_COUNTS[kind], self._members(card)
        fields: list[int] = []
        for row in card.rows():
            fields += map(int, filter(None, row))
            if len(fields) > count:  # else its nodes go on in the next line
                tag, nodes, fields = fields[0], fields[1 : count + 1], []
                ordered = [nodes[0], nodes[2], nodes[1]] if kind == "line3" else nodes
                self.elements[tag], self.types[tag] = Element(kind, ordered, number=tag), name
                members.append(tag)
        if fields:
            raise ValueError(f"element {fields[0]} lacks some of its {count} nodes")

    def _set(self, card: Card) -> None:
        members, last = self._members(card), max(self.elements, default=0)
        for row in card.rows():
            if "GENERATE" in card.options:
                first, end, step, *_ = *map(int, row), 1
                members += [x for x in range(first, min(end, last) + 1, step) if x in self.elements]
                continue
            for word in filter(None, row):
                if not word.isdecimal() and word not in self.sets:
                    raise ValueError(f"no element set {word} is defined before it")
                members += [int(word)] if word.isdecimal() else self.sets[word]


def _reach(card: Card) -> float:
    """How far a shell or a beam extends from its nodes."""
    with card.reading():
        offsets = [0.5 + abs(number(card.options.get(x, ""))) for x in ("OFFSET1", "OFFSET2")]
        if card.name in ("SHELLSECTION", "MEMBRANESECTION") and card.data:
            layers = card.rows() if "COMPOSITE" in card.options else card.rows()[:1]
            thickness = sum(number(row[0]) for row in layers)
            return thickness * (0.5 + abs(number(card.options.get("OFFSET", ""))))
        if card.name == "BEAMSECTION" and card.data and card.options.get("SECTION") != "GENERAL":
            sides = [*map(number, card.rows()[0])]
            sides = [2 * sides[0]] * 2 if card.options.get("SECTION") == "PIPE" else 2 * sides
            return abs(complex(sides[0] * offsets[0], sides[1] * offsets[1]))
    return 0.0
