"""Units, as loggers and engineers write them.

pint is not used, because here g is no gram, gal no gallon, mil no angle, and 1 rad/s not 1 Hz.
"""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

import numpy as np

MOTIONS = ("displacement", "velocity", "acceleration")  # each the rate of the one before
GRAVITY = 9.80665


class Unit(NamedTuple):
    kind: str
    factor: float = 1.0  # to SI, except that frequencies go to Hz and temperatures to °C
    offset: float = 0.0
    name: str = ""  # as it was written

    def to_base(self, values: np.ndarray) -> np.ndarray:
        return values * self.factor + self.offset

    @property
    def meaning(self) -> tuple[str, float, float]:
        return self.kind, self.factor, self.offset


_LENGTHS = {"m meter meters metre metres": 1, "cm": 1e-2, "mm": 1e-3, "um micron microns": 1e-6}
_LENGTHS |= {"nm": 1e-9, "in inch inches": 0.0254, "mil mils": 2.54e-5, "ft": 0.3048}
_ANGLES = {"rad": 1, "mrad": 1e-3, "urad": 1e-6, "deg ° degree degrees": math.pi / 180}


def _per(sizes: dict[str, float], times: str) -> dict[str, float]:
    return {
        " ".join(size + time for size in names.split() for time in times.split()): factor
        for names, factor in sizes.items()
    }


_KINDS: dict[str, dict[str, float]] = {
    "displacement": _LENGTHS,
    "velocity": _per(_LENGTHS, "/s /sec s-1 ps") | {"ips": 0.0254},
    "acceleration": _per(_LENGTHS | _ANGLES, "/s2 /sec2 /s/s /sec/sec /ss s-2 s2 ps2")
    | {"g gn gs g's": GRAVITY, "mg millig": GRAVITY / 1e3, "ug microg": GRAVITY / 1e6}
    | {"gal gals": 1e-2, "mgal": 1e-5, "ips2": 0.0254},
    "frequency": {"hz hertz cps 1/s s-1 cyc/s cyc/sec cycles/s cycles/sec cycles/time": 1.0}
    | {"khz": 1e3, "mhz": 1e-3, "rpm cpm 1/min": 1 / 60}
    | {"rad/s rad/sec rads rads-1 radps radians/s rad/time": 1 / (2 * math.pi)},
    "time": {"s sec secs second seconds": 1.0, "ms msec millis millisecond milliseconds": 1e-3}
    | {"us usec micros microsecond microseconds": 1e-6, "ns nsec nanos nanoseconds": 1e-9}
    | {"min minute minutes": 60.0, "h hr hour hours": 3600.0, "d day days": 86400.0},
    "fraction": {"% pct percent": 0.01, "‰": 1e-3, "ppm": 1e-6},
    "voltage": {"v volt volts": 1, "mv mvolts millivolts": 1e-3, "uv": 1e-6},
    "reading": {"counts lsb adc": 1},
    "strain": {"strain ε m/m mm/mm": 1, "ue uε ustrain microstrain um/m": 1e-6},
    "force": {"n newton newtons": 1, "kn": 1e3, "lbf pounds": 4.4482216, "kip kips": 4448.2216},
    "pressure": {"pa": 1, "hpa mbar": 1e2, "kpa": 1e3, "mpa": 1e6, "bar": 1e5, "psi": 6894.757},
    "angle": _ANGLES,
    "rate of turn": {"deg/s °/s dps deg/sec": math.pi / 180},
    "magnetic field": {"ut": 1e-6, "gauss": 1e-4, "mgauss": 1e-7},
    "humidity": {"%rh rh": 1},
    "counter": {"rn sample samples": 1},  # RN is Campbell's record number
}
_UNITS = {
    name: Unit(kind, factor)
    for kind, sizes in _KINDS.items()
    for names, factor in sizes.items()
    for name in names.split()
} | {
    name: Unit("temperature", factor, offset)
    for names, factor, offset in (
        ("c °c oc degc degreec degreesc celsius", 1, 0),
        ("f °f degf degreef degreesf fahrenheit", 5 / 9, -160 / 9),
        ("k °k degk kelvin", 1, -273.15),
    )
    for name in names.split()
}
_BRACKETED = re.compile(r"(.*?) ?[(\[{]([^(\[{]*)[)\]}]", re.DOTALL)
# After a space or an underscore, these more likely belong to a name: pier_n, deck_in, acc_min.
_WORDS = re.compile(r"[^g%‰]|in|min|ft|nm|pa|bar|rh|rn|rad|gs|gn|oc|ue|us|ut|ns|ms", re.IGNORECASE)


@lru_cache(1024)
def parse_unit(text: str) -> Unit | None:
    """The unit that some text is, with or without brackets, in any case."""
    name = text.strip().strip("()[]{}").strip().removeprefix("in ")
    key = unicodedata.normalize("NFKC", name[:30]).lower().translate(str.maketrans("μ−", "u-"))
    # Â is what is left of UTF-8's first byte for ², ° and µ, once it was read as Latin-1.
    unit = _UNITS.get(re.sub(r"[\s_^*·⋅.()â]|(rms|pk|peak)$", "", key))
    return unit and unit._replace(name=name)


def split_unit(heading: str, kind: str = "") -> tuple[str, Unit | None]:
    """A name and its unit, from "a (g)", "a_mg", "f/Hz" or "t in ms". `kind` is the likely one."""
    if len(heading) > 200:
        return heading, None
    if match := _BRACKETED.fullmatch(heading):
        if match[2] in ("-", "–"):
            return match[1], Unit("fraction", name="-")
        if unit := parse_unit(match[2]):
            return match[1], unit
    for gap in re.finditer(r"(?<=.)(?: in |[ _,/]+|(?=[%‰°]))", heading):
        unit = parse_unit(heading[gap.end() :])
        if unit and (unit.kind == kind or not _WORDS.fullmatch(unit.name)):
            return heading[: gap.start()], unit
    return heading, None


def without_brackets(heading: str) -> str:
    match = _BRACKETED.fullmatch(heading[:200])
    return match[1] if match else heading


class Quantities(NamedTuple):
    """A column's numbers, as they were written."""

    values: np.ndarray
    units: dict[Unit, np.ndarray]  # each unit that is written, and the values that it covers

    def in_base(self, default: Unit | None = None) -> np.ndarray:
        """All in the base unit of their kind. `default` is the unit of those with none."""
        values = default.to_base(self.values) if default else self.values
        for unit, covered in self.units.items():
            values = np.where(covered, unit.to_base(self.values), values)
        return values

    def in_one_unit(self) -> tuple[np.ndarray, Unit | None]:
        """All in the first unit that is written."""
        unit = next(iter(self.units), None)
        if unit is None or len(self.units) == 1:
            return self.values, unit
        return (self.in_base(unit) - unit.offset) / unit.factor, unit
