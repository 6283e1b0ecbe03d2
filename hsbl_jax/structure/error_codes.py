"""The numbers that loggers write in place of a measurement, and conditions that hold them."""

import re
from collections.abc import Mapping

import numpy as np

# Hardly anything that is measured takes these values. 6999 and 7999 are Campbell's.
_NINES = np.array([6999, 7999, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999])
_SURE = np.r_[_NINES, -_NINES, -999, -999.25, -999.9, -999.99, -8888, -32767, -32768, -(2**31)]
# These are codes only where they lie far from all else. 85 and -127 are the DS18B20's.
_LIKELY = np.array([85, 99.9, 99.99, -99, -99.9, -99.99, -127, 255, 999, 999.9, 999.99, 8888])
_LIKELY = np.r_[_LIKELY, 32767, 65535, 2**31 - 1]
OVERFLOW = 1e30  # instruments write 9.9e37, and NetCDF 9.97e36
TEMPERATURES = (-90, 400)  # of air or a structure, whether in °C, °F or K
ENOUGH_TESTS = 10
_TEMPERATURE = re.compile(r"temp(?![lot])|°[cf]|deg.?[cf]\b|^t(\d*$|[ _])", re.IGNORECASE)
_DERIVED = re.compile(r"sq|cub|sum\b|[\^*²³]", re.IGNORECASE)


def _among(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """It allows for a code that was stored in single precision."""
    return np.isin(values, np.r_[codes, codes.astype(np.float32)])


def error_codes(values: np.ndarray, apart: float = 2, sure_only: bool = False) -> np.ndarray:
    """Where a series overflows, or has a known code `apart` ranges from its other values."""
    overflow = abs(values) >= OVERFLOW
    if not sure_only and len(distinct := np.unique(values[abs(values) < OVERFLOW])) > 4:
        # A code that is in no list still lies out of all proportion to the other values.
        low, high = distinct[1], distinct[-2]
        overflow |= abs(values) > 100 * (abs(high) + abs(low))
    sure = _among(values, _SURE)
    suspect = sure if sure_only else sure | _among(values, _LIKELY)
    rest = values[~(suspect | overflow | np.isnan(values))]
    if not (len(rest) and suspect.any()):
        return overflow | sure
    gap = np.maximum(rest.min() - values, values - rest.max())
    # A few values that happen to be close say little about the range, so their size counts too.
    reach = max(np.ptp(rest), abs(rest).max() / 2)
    return overflow | (suspect & (gap > apart * reach))


def false_conditions(name: str, values: np.ndarray) -> np.ndarray:
    """Where a condition holds an error code, or a value that it cannot have."""
    false = error_codes(values, apart=1)
    if _TEMPERATURE.search(name) and not _DERIVED.search(name):
        false |= (values < TEMPERATURES[0]) | (values > TEMPERATURES[1])
    return false


def screen_conditions(
    conditions: Mapping[str, np.ndarray], identified: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray, list[str]]:
    """The conditions with no gap or false value, the (test, mode) that stay in use, and notes.

    A test with no true value is left out. If too few would remain, the condition is instead.
    """
    kept, notes = {}, []
    used = np.ones(len(identified), bool)
    for name, values in conditions.items():
        bad = np.isnan(values) | false_conditions(name, values)
        left = used & ~bad
        usable = left.sum() >= min(len(left) / 2, ENOUGH_TESTS) and identified[left].any(0).all()
        if usable:
            kept[name], used = values, left
        if bad.any():
            notes.append(_note(name, values, bad, usable))
    # A test that is left out takes the others' mean, and so moves neither a mean nor a slope.
    filled = {name: np.where(used, x, x[used].mean()) for name, x in kept.items()}
    return filled, identified & used[:, None], notes


def _note(name: str, values: np.ndarray, bad: np.ndarray, usable: bool) -> str:
    tests = np.flatnonzero(bad) + 1
    numbers = ", ".join(map(str, tests[:8])) + (f" and {len(tests) - 8} more" * (len(tests) > 8))
    found = " or ".join(
        "missing" if np.isnan(x) else f"{x:g} (an error code, or impossible)"
        for x in np.unique(values[bad])[:3]
    )
    outcome = "Such a test was left out" if usable else f"The survey was taken to have no {name}"
    return f"The {name} is {found} in test{'s' * (len(tests) > 1)} {numbers}. {outcome}."
