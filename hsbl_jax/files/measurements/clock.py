"""The sampling rate, from a record's times and from what its file or its user says."""

import re
from typing import NamedTuple

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.files.tables.dates import DAY
from hsbl_jax.files.tables.text import name_key
from hsbl_jax.files.tables.units import Unit, split_unit, without_brackets

SECONDS = Unit("time", name="seconds")
_UNITS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "days": DAY}
RATES_HZ = (1, 2e5)  # outside these, times with no unit are not taken as seconds
AGREEMENT = 0.01
WINDOW = 50  # samples, over which the errors of rounded or jittery times cancel
_CLOCK = re.compile(
    r"(t|ts|.*(time|stamp)(s|vec(tor)?|utc|local|elapsed|sec|ms)?|date|seconds?|secs?|xvalue|clock"
    r"|(unix|epoch|elapsed).*|millis|micros|ms|utc|zeit|temps|tiempo|tempo|tijd)"
)


class Clock(NamedTuple):
    name: str  # for messages
    times: np.ndarray
    unit: Unit | None


def is_clock_name(heading: str) -> bool:
    bare, unit = split_unit(heading, "time")
    key = re.sub(r"\W", "", name_key(without_brackets(bare)))
    return bool(_CLOCK.fullmatch(key)) and (unit is None or unit.kind in ("time", "counter"))


def only_rises(values: np.ndarray) -> bool:
    steps = np.diff(values.real)
    return bool((steps >= 0).all() and steps.any())


def choose_clock(clocks: list[Clock]) -> Clock | None:
    """The finest: a logger may write the date, the time and a count side by side."""

    def merit(clock: Clock) -> tuple[bool, bool, float]:
        steps = np.diff(clock.times)
        counts = (steps == 1).all() and not (clock.unit and clock.unit.kind == "time")
        return bool(np.mean(steps >= 0) > 0.9), not counts, float(np.mean(steps > 0))

    return max(clocks, key=merit, default=None) if clocks and len(clocks[0].times) > 1 else None


def sampling_rate(
    source: str, clock: Clock | None, stated: float | None, given: float | None
) -> tuple[float, str]:
    """The rate in Hz, and its origin. One may be `stated` by the file, and `given` by the user."""
    if given is not None and not 0 < given < np.inf:
        raise InputError(f"{source} has no positive sampling rate: sampling_hz is {given}.")
    rate, how = stated, "as the file states"
    step = _step(clock, source) if clock else None
    if clock and step:
        unit = clock.unit or _implied_unit(clock, step, given or stated, source)
        if unit and unit.kind == "time":
            rate, how = 1 / (step * unit.factor), f"by {clock.name}, in {unit.name}"
            if stated and not given and abs(stated / rate - 1) > AGREEMENT:
                how += f", though the file states {stated:.6g} Hz"
    if rate and given and abs(rate / given - 1) > AGREEMENT:
        raise InputError(
            f"{source} is sampled at {rate:.6g} Hz, {how}, but the rate is given as {given:g} Hz. "
            "Leave it out, or correct the file."
        )
    if given:
        return given, "as given"
    if rate is None or not 0 < rate < np.inf:
        cause = f": {clock.name} only counts, or ticks too seldom" if clock else ""
        raise InputError(
            f"{source} has no positive sampling rate{cause}. Give sampling_hz, or add a column "
            "'time (s)'."
        )
    return rate, how


def _implied_unit(clock: Clock, step: float, rate: float | None, source: str) -> Unit | None:
    """The unit of times that have none, or None if they only count the samples."""

    def unit(name: str, kind: str = "") -> Unit:
        return Unit("time", _UNITS[name], name=f"{kind}{name} (not stated)")

    for name, factor in _UNITS.items():
        if rate and abs(step * factor * rate - 1) < AGREEMENT:
            return unit(name)
    start, guess = clock.times[0], unit("s")
    if abs(step - 1) < 1e-9 and start < 1e9:
        return None
    for name in ("ms", "us", "ns"):
        if 1e9 < start * _UNITS[name] < 4e9:  # from 2001 on
            guess = unit(name, "Unix ")
    if step < 1 / RATES_HZ[1] and start > np.ptp(clock.times):  # as Excel and MATLAB count
        guess = unit("days")
    if rate or RATES_HZ[0] < 1 / (step * guess.factor) <= RATES_HZ[1]:
        return guess
    likely = min(_UNITS, key=lambda name: abs(np.log(100 * step * _UNITS[name])))
    raise InputError(
        f"{source}: {clock.name} has no unit, and steps by {step:.6g}. In seconds that is "
        f"{1 / step:.4g} Hz, and in {likely}, which is likelier, {1 / (step * _UNITS[likely]):.4g} "
        f"Hz. Give sampling_hz, or the unit, as in 'time ({likely})'."
    )


def _step(clock: Clock, source: str) -> float | None:
    """The time from one sample to the next, unless the clock is too coarse to show it."""
    times = clock.times
    for sample in np.flatnonzero(~(abs(times) < 1e100))[:1]:
        raise InputError(f"{source}: {clock.name} has no value at sample {sample + 1:,}. Fill it.")
    steps = np.diff(times)
    ticks = np.flatnonzero(steps > 0) + 1
    if len(ticks) < min(2, len(steps)) and (steps >= 0).all():
        return None
    step = (times[-1] - times[0]) / len(steps)
    # Times are often rounded, so only a step of about two can be a lost sample.
    usual = max(step, steps[ticks - 1].min()) if len(ticks) else step
    odd = np.flatnonzero((steps < 0) | (steps >= 1.9 * usual)) + 1
    # A late stamp is made up for by the next ones. After a real gap, all stay late.
    lateness = np.r_[0, np.cumsum(times - times[0] - step * np.arange(len(times)))]
    first, last = (odd - WINDOW).clip(0), (odd + WINDOW).clip(max=len(times))
    shift = (lateness[last] - lateness[odd]) / (last - odd)
    shift -= (lateness[odd] - lateness[first]) / (odd - first)
    near_end = (odd - first < WINDOW / 5) | (last - odd < WINDOW / 5)
    allowed = np.where(near_end & (len(times) > WINDOW), 2.5, 0.7) * step
    gaps = odd[abs(shift) > allowed]
    if len(gaps) or not step > 0:
        sample = gaps[abs(steps[gaps - 1]).argmax()] + 1 if len(gaps) else 1
        raise InputError(
            f"{source}: the time does not advance evenly at sample {sample:,}. Split the record "
            "there; or, if the times are only rounded, remove them and give sampling_hz."
        )
    # A line through all the times averages their jitter. A coarse clock is right where it ticks.
    samples = ticks if 1 < len(ticks) < len(steps) else np.arange(len(times))
    slope = np.polyfit(samples, times[samples] - times[0], 1)[0]
    return float(f"{slope:.12g}") if slope > 1e-100 else None
