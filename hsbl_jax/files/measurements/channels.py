"""From what a file holds to a record: motions only, whole, and in one unit."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from hsbl_jax.errors import InputError
from hsbl_jax.files.measurements.clock import Clock, only_rises, sampling_rate
from hsbl_jax.files.points import Point
from hsbl_jax.files.reading import Log, listing
from hsbl_jax.files.tables.units import MOTIONS, Unit
from hsbl_jax.identification.spectrum import Record
from hsbl_jax.structure.error_codes import error_codes

MOST_MISSING = 0.005  # of a channel's samples. Filling more would lower its share of a shape
Wanted = Mapping[str, Point | None]  # the channels to keep; all that are motions if it is empty
_SIGNALS = (*MOTIONS, "voltage", "reading")  # an accelerometer may be logged in volts or counts
_NAMES = {
    "a counter": r"(record|sample|scan|row|seq(uence)?|packet|count(er)?|index|idx)"
    r"(no|nr|num|number|id|index|count(er)?)?|n|no|nr|id|unnamed0",
    "a temperature": r".*(temp(?![lot])|thermo).*|t(air|amb.*)",
    "weather": r".*(humid|baro|pressure).*|rh|wind((speed|dir|gust|vel).*|ms|mps)?",
    "a force": r"(force|load|hammer|shaker)\d*",
    "a strain": r"strain.*",
    "the logger's state": r".*(batt|vbat|rssi|supply).*|trigger|comments?"
    r"|(status|flag|quality|marker).*",
    "a part of the date": r"year|month|day|doy|hour|minute",
}


class Signal(NamedTuple):
    values: np.ndarray
    unit: Unit | None = None  # with no name if only the kind is known


@dataclass
class Contents:
    """What a reader found."""

    signals: dict[str, Signal] = field(default_factory=dict)
    aside: dict[str, str] = field(default_factory=dict)  # why each other column is not used
    clock: Clock | None = None
    sampling_hz: float | None = None  # where the file states it


def other_kind(name: str, unit: Unit | None) -> str | None:
    """What a channel is, if its unit or its name shows that it is no motion."""
    key = re.sub(r"[\W_]", "", name[:200].casefold())
    if unit and unit.kind in MOTIONS:
        return "weather" if unit.kind == "velocity" and key.startswith("wind") else None
    if unit and unit.kind not in _SIGNALS and unit.name != "-":
        return f"{unit.kind}{f', in {unit.name}' * bool(unit.name)}"
    return next((kind for kind, pattern in _NAMES.items() if re.fullmatch(pattern, key)), None)


def counts(values: np.ndarray) -> bool:
    """Whether values only rise, or do so in equal steps and start over now and then."""
    steps = np.diff(values.real)
    if len(steps) < 16:
        return False
    usual = np.median(steps)
    return only_rises(values) or bool(usual > 0 and np.mean(abs(steps / usual - 1) < 1e-3) > 0.9)


def make_record(
    source: str,
    found: Contents,
    log: Log,
    sampling_hz: float | None,
    named: bool,
    ignore: Collection[str] = (),
) -> Record:
    """Channels that the user `named` are used whatever their kind. Else only the motions are."""
    aside = found.aside | {name: "ignored" for name in found.signals if name in ignore}
    signals = {name: x for name, x in found.signals.items() if name not in ignore}
    if any(signal.values.imag.any() for signal in signals.values()):
        raise InputError(f"{source} is complex, as a spectrum is. Give a time record.")
    signals = _usable(source, signals, aside, named, log)
    signals = signals if named else _of_one_kind(signals, aside)
    if not signals:
        raise InputError(
            f"{source} has no channel of motion that varies. {_aside_text(aside)}Check the export, "
            "or name those to use in channels."
        )
    if len({len(signal.values) for signal in signals.values()}) > 1:
        raise InputError(f"{source} needs channels of one length. Cut them to the same period.")
    rate, how = sampling_rate(source, found.clock, found.sampling_hz, sampling_hz)
    channels, change = _in_one_unit(signals, rate)
    samples = len(next(iter(channels.values())))
    description = (
        f"{source}: {samples:,} samples at {rate:.6g} Hz, {how}. "
        f"Channels: {_units_text(signals)}{change}. {_aside_text(aside)}"
    ).strip()
    log.note(description)
    return Record(source, channels, rate, tuple(aside), description)


def _usable(
    source: str, signals: dict[str, Signal], aside: dict[str, str], named: bool, log: Log
) -> dict[str, Signal]:
    """The channels that measure something, with their few gaps filled."""
    usable, filled, faults = {}, [], []
    for name, signal in signals.items():
        values = signal.values.real.astype(float)
        coded = error_codes(values, apart=1)
        missing = coded | np.isnan(values)
        known = np.flatnonzero(~missing)
        if not len(known):
            aside[name] = "no values"
        elif missing.mean() > MOST_MISSING:
            aside[name] = f"{missing.mean():.1%} missing"
            faults.append(
                f"{source}: channel {name!r} has {_gaps_text(values, coded, missing)}. Fill them, "
                "cut the record there, or leave out the channel."
            )
        elif not np.ptp(values[known]):
            aside[name] = "never varies"
        elif not named and len(known) > 100 and np.isin(values[known], (0, 1)).all():
            aside[name] = "a flag"
        elif not named and counts(values[known]):
            aside[name] = "a counter or a clock"
        else:
            if missing.any():
                filled.append(f"{name!r} has {_gaps_text(values, coded, missing)}")
                values[missing] = np.interp(np.flatnonzero(missing), known, values[known])
            usable[name] = Signal(values, signal.unit)
    if faults and (named or not usable):
        raise InputError(faults[0])
    if filled:
        log.note(f"In {source}, {'; '.join(filled[:12])}. Gaps were filled from their neighbours.")
    return usable


def _gaps_text(values: np.ndarray, coded: np.ndarray, missing: np.ndarray) -> str:
    first = (coded if coded.any() else missing).argmax()
    what = f"the error code {values[first]:g}" if coded.any() else "no value"
    more = f", and {missing.sum():,} such gaps in all" if missing.sum() > 1 else ""
    return f"{what} at sample {first + 1:,}{more}"


def _of_one_kind(signals: dict[str, Signal], aside: dict[str, str]) -> dict[str, Signal]:
    """The commonest kind of motion, with the channels that state no unit."""
    kinds = {name: x.unit.kind for name, x in signals.items() if x.unit and x.unit.kind in _SIGNALS}
    votes = Counter(kinds.values())
    # A motion's unit is surer than volts, which may be anything. No unit means acceleration.
    if votes.keys() & set(MOTIONS):
        votes = Counter({kind: votes[kind] for kind in reversed(MOTIONS)})
        votes["acceleration"] += len(signals) - len(kinds)
    best = max(votes, key=lambda kind: votes[kind], default="")
    aside |= {name: f"{kind}, unlike the others" for name, kind in kinds.items() if kind != best}
    return {name: signal for name, signal in signals.items() if name not in aside}


def _in_one_unit(signals: dict[str, Signal], rate: float) -> tuple[dict[str, np.ndarray], str]:
    """The values on one scale, since a shape compares them, and what that took."""
    channels = {name: signal.values for name, signal in signals.items()}
    units = {name: x.unit for name, x in signals.items() if x.unit and x.unit.kind in _SIGNALS}
    orders = {name: MOTIONS.index(x.kind) for name, x in units.items() if x.kind in MOTIONS}
    meanings = {unit.meaning for unit in units.values() if unit.name}
    change = ""
    if len(meanings) > len({kind for kind, *_ in meanings}) or len(set(orders.values())) > 1:
        channels |= {name: unit.to_base(channels[name]) for name, unit in units.items()}
        top = max(orders.values(), default=None)
        for name, order in orders.items():
            channels[name] = _differentiated(channels[name], rate, (top or 0) - order)
        change = f", converted to {'V' if top is None else ('m', 'm/s', 'm/s2')[top]}"
        if any(not (signal.unit and signal.unit.name) for signal in signals.values()):
            change += ", in which those with no unit were taken to be"
    kinds = {x.unit.kind for x in signals.values() if x.unit and x.unit.name != "-"}
    if len({MOTIONS[0] if kind in MOTIONS else kind for kind in kinds}) > 1:
        change += ". They are of different kinds, so a shape mixes their units"
    return channels, change


def _differentiated(values: np.ndarray, rate: float, times: int) -> np.ndarray:
    """By the spectrum, since differences of samples would shrink the higher modes."""
    if not times:
        return values
    mirrored = np.r_[values, values[::-1]]  # which has no jump where it repeats
    omega = 2j * np.pi * scipy.fft.rfftfreq(len(mirrored), 1 / rate)
    return scipy.fft.irfft(scipy.fft.rfft(mirrored) * omega**times)[: len(values)]


def _units_text(signals: dict[str, Signal]) -> str:
    names = defaultdict(list)
    for name, (_, unit) in signals.items():
        names[f"in {unit.name}" if unit and unit.name else "with no unit"].append(name)
    return "; ".join(f"{listing(group, 24)} {unit}" for unit, group in names.items())


def _aside_text(aside: dict[str, str]) -> str:
    names = defaultdict(list)
    for name, reason in aside.items():
        names[reason].append(name)
    groups = "; ".join(f"{listing(group)} ({reason})" for reason, group in names.items())
    return f"Set aside: {groups}. " if groups else ""
