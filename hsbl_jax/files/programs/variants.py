"""The decks that ccx is given: the user's model, with some elements stiffened and a new step."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.files.programs.deck import NONLINEAR, WITHOUT_STIFFNESS, Card, Deck, number, squeeze

PROBE = 1e-25  # the stiffness of a spring that changes nothing
# For each TYPE of *ELASTIC: how many constants it has, and which of them are moduli.
_MODULI = {
    "ISO": (2, [0]),
    "ORTHO": (9, range(9)),
    "ENGINEERINGCONSTANTS": (9, [0, 1, 2, 6, 7, 8]),
    "ANISO": (21, range(21)),
}
_OUTPUTS = ("PRINT", "FILE", "OUTPUT", "RESTART", "ENDSTEP")
_LARGE_DISPLACEMENTS = (*NONLINEAR, "PLASTIC", "CREEP", "CONTACTPAIR", "GAP")
_NOT_IMPORTED = {
    "CYCLICSYMMETRYMODEL": "Model the whole structure",
    "CHANGESOLIDSECTION": "Give the final sections before the first step",
    "CHANGEMATERIAL": "Give the final materials before the first step",
}


class Variants:
    def __init__(self, deck: Deck):
        self.deck = deck
        modal = [n for n, step in enumerate(deck.steps) if _has(step, "FREQUENCY")]
        self.steps = deck.steps[: modal[0] + 1 if modal else 1]
        self.preloaded = bool(modal and modal[0]) and "PERTURBATION" in self.steps[-1][0].options
        # Large displacements turn the elements, so each set's matrix must be taken as it then is.
        self.deformed = self.preloaded and (
            any(step[0].options.get("NLGEOM", "NO") != "NO" for step in self.steps)
            or any(card.name in _LARGE_DISPLACEMENTS for card in deck.cards)
        )
        self.notes = []
        if self.preloaded:
            self.notes.append(
                "The stiffness is that after the steps before *FREQUENCY. What their loads add to "
                "it is in no substructure."
            )
        if self.steps and not modal:
            self.notes.append("The deck has no *FREQUENCY step, so its first step's supports hold.")
        for card in (*deck.cards, *(card for step in self.steps for card in step)):
            if card.name in _NOT_IMPORTED:
                raise InputError(
                    f"{card.origin}: a deck with {card.line.split(',')[0]} cannot be imported. "
                    f"{_NOT_IMPORTED[card.name]}."
                )
        self.last_node = max(deck.nodes)
        self.layered = any("COMPOSITE" in card.options for card in deck.cards)
        asked = [x.rows()[0][0] for y in self.steps for x in y if x.name == "FREQUENCY" and x.data]
        self.asked_modes = int(asked[0]) if asked and asked[0].isdecimal() else 0

    def obstacle(self, element: int) -> str | None:
        """Why an element's stiffness cannot be scaled, if it cannot."""
        card = self.deck.sections.get(element)
        if self.deformed and card and (card.name == "SPRING" or "COMPOSITE" in card.options):
            return "CalculiX cannot change springs or layers after a nonlinear step"
        if self.deck.types[element] in WITHOUT_STIFFNESS or (card and card.name == "SPRING"):
            return None
        if card is None or not (materials := self.deck.materials_of(card)):
            return "it has no section with a material"
        for name in materials:
            cards = self.deck.materials.get(name, [])
            if any(x.name in NONLINEAR for x in cards) or not _has(cards, "ELASTIC"):
                return f"its material {name} is not *ELASTIC"
        return None

    def modes(self, count: int) -> str:
        """The model as it was written, with the shapes of its modes printed."""
        every = ["*NSET, NSET=HSBL_NODES", *_in_rows(self.deck.nodes)]
        printing = f"*FREQUENCY\n{count}\n*NODE PRINT, NSET=HSBL_NODES, GLOBAL=YES\nU"
        model = [card.text() for card in self.deck.cards]
        return "\n".join([*model, *every, *self._steps(printing, self.preloaded), ""])

    def matrices(self, factors: Mapping[int, float], preloaded: bool = False) -> str:
        """The model with a factor on the stiffness of some elements, and a probe at every node."""
        lines: list[str] = []
        changes: list[str] = []
        materials: dict[tuple[str, float], str] = {}
        for count, card in enumerate(self.deck.cards):
            by_factor: dict[float, list[int]] = {}
            for element in self.deck.covered(card):
                own = self.deck.sections[element] is card
                by_factor.setdefault(factors.get(element, 1) if own else 1, []).append(element)
            with card.reading():
                if set(by_factor) <= {1} or self.deformed:
                    lines.append(self._clipped(card).text())
                    by_factor.pop(1, None)
                for n, (factor, elements) in enumerate(by_factor.items()):
                    name = f"HSBL_{count}_{n}"
                    lines += [f"*ELSET, ELSET={name}", *_in_rows(elements)]
                    section = self._section(card, name, factor, materials)
                    if self.deformed:  # only once the loads have acted
                        own_material = f"MATERIAL={section.options['MATERIAL']}"
                        changes.append(f"*CHANGE SOLID SECTION, ELSET={name}, {own_material}")
                    else:
                        lines.append(section.text())
        for (material, factor), name in materials.items():
            lines.append(f"*MATERIAL, NAME={name}")
            lines += [_scaled_elastic(x, factor).text() for x in self.deck.materials[material]]
        procedure = "\n".join(["*FREQUENCY, SOLVER=MATRIXSTORAGE", *changes])
        steps = self._steps(procedure, preloaded or self.deformed)
        return "\n".join([*lines, *self._probes(), *steps, ""])

    def _clipped(self, card: Card) -> Card:
        """A range that runs past the last node or element must not take in the probes."""
        if card.name not in ("NSET", "ELSET") or "GENERATE" not in card.options:
            return card
        last = self.last_node if card.name == "NSET" else max(self.deck.elements)
        rows = ([first, str(min(int(end), last)), *step] for first, end, *step in card.rows())
        return replace(card, data=[",".join(row) for row in rows])

    def _section(
        self, card: Card, elements: str, factor: float, materials: dict[tuple[str, float], str]
    ) -> Card:
        def scaled(name: str) -> str:
            new = f"HSBL_{len(materials)}"
            return name if factor == 1 else materials.setdefault((name, factor), new)

        options, rows = card.options | {"ELSET": elements}, card.rows()
        if "COMPOSITE" in options:
            rows = [[*row[:2], scaled(row[2]), *row[3:]] for row in rows]
        elif "MATERIAL" in options:
            options["MATERIAL"] = scaled(options["MATERIAL"])
        elif card.name == "SPRING":
            # As for ccx, a first line with no decimal point holds the DOFs.
            start = int("." not in rows[0][0])
            rows[start:] = [[_real(factor * number(x)), *rest] for x, *rest in rows[start:]]
        words = [f"{key}={value}" if value else key for key, value in options.items()]
        return replace(Card.of(",".join([f"*{card.name}", *words])), data=[*map(",".join, rows)])

    def _probes(self) -> Iterator[str]:
        """Springs from each node to a new one, whose rows of K then say how that node moves.

        ccx turns beams and shells into solids and eliminates constrained DOFs, so the labels of
        its rows cannot say so.
        """
        nodes, first = self.deck.nodes, max(self.deck.elements) + 1
        points = np.array(list(nodes.values()))
        arms = np.ptp(points, axis=0).max() * np.eye(3) if self.layered else np.zeros((1, 3))
        yield "*NODE"
        for n, point in enumerate((points + arms[:, None]).reshape(-1, 3).tolist(), 1):
            yield ",".join([str(self.last_node + n), *map(_real, point)])
        if self.layered:
            yield from self._solid_probes(first)
            return
        for axis in range(3):
            yield f"*ELEMENT, TYPE=SPRING2, ELSET=HSBL_PROBES{axis}"
            for n, node in enumerate(nodes):
                yield f"{first + 3 * n + axis},{node},{self.last_node + n + 1}"
            yield f"*SPRING, ELSET=HSBL_PROBES{axis}\n{axis + 1},{axis + 1}\n{_real(PROBE)}"

    def _solid_probes(self, first: int) -> Iterator[str]:
        """ccx takes no springs beside layered shells, so these probes are tetrahedra.

        The corner along x is free. Its rows measure x, y + x and z + x.
        """
        count = len(self.deck.nodes)
        yield "*ELEMENT, TYPE=C3D4, ELSET=HSBL_PROBES"
        for n, node in enumerate(self.deck.nodes):
            corners = (self.last_node + 1 + n + axis * count for axis in range(3))
            yield ",".join(map(str, (first + n, node, *corners)))
        yield f"*MATERIAL, NAME=HSBL_PROBE\n*ELASTIC\n{_real(PROBE / 1e4)},0.\n*DENSITY\n0."
        yield "*SOLID SECTION, ELSET=HSBL_PROBES, MATERIAL=HSBL_PROBE\n*BOUNDARY"
        yield from (f"{self.last_node + 1 + n},1,3" for n in range(count, 3 * count))

    def _steps(self, procedure: str, preloaded: bool) -> Iterator[str]:
        if preloaded:
            for step in self.steps:
                for card in (card for card in step if not card.name.endswith(_OUTPUTS)):
                    yield procedure if card.name == "FREQUENCY" else card.text()
                yield "*END STEP"
            return
        supports, changes = ["*BOUNDARY"], []
        for step in self.steps:
            boundaries = [x for x in step if x.name == "BOUNDARY" and "MASSFLOW" not in x.options]
            if boundaries and boundaries[0].options.get("OP") == "NEW":
                supports = ["*BOUNDARY, OP=NEW"]
            supports += [",".join(row[:3]) for card in boundaries for row in card.rows()]
            changes += [card.text() for card in step if card.name in ("MODELCHANGE", "EQUATION")]
        yield from ("*STEP", procedure, *changes, *supports * (supports != ["*BOUNDARY"]))
        yield "*END STEP"


def _has(cards: Sequence[Card], name: str) -> bool:
    return any(card.name == name for card in cards)


def _in_rows(numbers: Iterable[int]) -> list[str]:
    words = list(map(str, numbers))
    return [",".join(words[start : start + 10]) for start in range(0, len(words), 10)]


def _real(value: float) -> str:
    """ccx reads 20 characters of a number."""
    return f"{value:.14e}" if value >= 0 else f"{value:.13e}"


def _scaled_elastic(card: Card, factor: float) -> Card:
    if card.name != "ELASTIC":
        return card
    with card.reading():
        kind = squeeze(card.options.get("TYPE", "ISO"))
        count, moduli = next((x for key, x in _MODULI.items() if kind.startswith(key)), (0, []))
        lines = -(-count // 8) or 1  # for one temperature
        rows = [
            [
                _real(factor * number(word)) if 8 * (n % lines) + place in moduli else word
                for place, word in enumerate(row)
            ]
            for n, row in enumerate(card.rows())
        ]
    return replace(card, data=[",".join(row) for row in rows])
