"""The modes that one survey measured."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hsbl_jax import limits
from hsbl_jax.errors import InputError
from hsbl_jax.structure.error_codes import screen_conditions
from hsbl_jax.structure.matrices import numeric_array


class ModalData(eqx.Module):
    """Natural frequencies and mode shapes from one survey, which may repeat its test.

    Modes come in any order, but a column is the same mode in every test.

    Args:
        frequencies_hz: (test, mode) or (mode,).
        shapes: (test, mode, channel) or (mode, channel), of any sign and scale, real or complex,
            and NaN where not measured. They are kept as real shapes of unit length.
        sensors: A (channel, dof) matrix, or the DOF of each channel, counted from 0.
        frequency_std_hz: The noise of one test's frequency: a number, or one for each mode.
        shape_noise: The length of the error in one test's unit shape, such as 0.02:
            a number, or one for each mode.
        identified: (test, mode), False where a test did not find a mode. Its values are ignored.
        channels: A name for each channel, for messages and plots.
        date: When the survey was made: a date, a datetime or ISO text. UTC unless it has a zone.
        conditions: What was measured beside the modes, such as {"temperature": 12.5}:
            a number, or one for each test. A test whose value is NaN, a logger's error code or
            an impossible temperature is left out; or the condition is, if most tests would be.
            A warning says so, and `notes` keeps it.
    """

    frequencies_hz: np.ndarray  # (test, mode); the mode's mean where not identified
    identified: np.ndarray  # (test, mode)
    shapes: np.ndarray | None  # (test, mode, channel)
    sensors: np.ndarray | None  # (channel, dof), or (channel,) of integers
    frequency_std_hz: np.ndarray | None  # (mode,)
    shape_noise: np.ndarray | None  # (mode,)
    conditions: dict[str, np.ndarray]  # each (test,)
    timestamp: np.ndarray | None  # seconds since 1970
    channels: tuple[str, ...] = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)  # what was left out

    def __init__(
        self,
        frequencies_hz: ArrayLike,
        shapes: ArrayLike | None = None,
        sensors: Any = None,
        frequency_std_hz: ArrayLike | None = None,
        *,
        shape_noise: ArrayLike | None = None,
        identified: ArrayLike | None = None,
        channels: Sequence[str] | None = None,
        date: Any = None,
        conditions: Mapping[str, ArrayLike] | None = None,
    ):
        given = numeric_array(frequencies_hz, "frequencies_hz")
        hz, found = _frequencies(given, identified)
        tests, modes = hz.shape
        self.conditions, found, notes = screen_conditions(
            _conditions(conditions or {}, tests), found
        )
        self.frequencies_hz = np.where(found, hz, np.mean(hz, 0, where=found))
        self.identified, self.notes = found, tuple(notes)
        self.frequency_std_hz = _noise(frequency_std_hz, "frequency_std_hz", modes)
        self.shape_noise = _noise(shape_noise, "shape_noise", modes)
        self.timestamp = None if date is None else _timestamp(date)
        if shapes is None:
            self.shapes, self.sensors, self.channels = None, None, ()
        else:
            self.sensors = _sensors(sensors)
            self.shapes = _shapes(shapes, self.identified, len(self.sensors), given.ndim)
            self.channels = _channel_names(channels, len(self.sensors))
        for array in self._arrays().values():
            array.flags.writeable = False
        for note in notes:
            warnings.warn(note, stacklevel=4)  # above Equinox's two frames

    def sensor_matrix(self, dofs: int) -> sp.csr_array:
        """The (channel, dof) matrix for a model of this size. It has no rows without shapes."""
        if self.sensors is None:
            return sp.csr_array((0, dofs))
        if self.sensors.ndim == 2:
            if self.sensors.shape[1] != dofs:
                hint = "Pass sensors.T." if len(self.sensors) == dofs else "Give one for each."
                raise InputError(
                    f"sensors has {self.sensors.shape[1]} columns, but the model has {dofs} "
                    f"DOFs. {hint}"
                )
            return sp.csr_array(self.sensors)
        if self.sensors.max() >= dofs:
            raise InputError(
                f"sensors puts channel {self.channels[self.sensors.argmax()]!r} at DOF "
                f"{self.sensors.max()}, outside the model. Count its DOFs from 0 to {dofs - 1}."
            )
        count = len(self.sensors)
        return sp.csr_array((np.ones(count), (np.arange(count), self.sensors)), (count, dofs))

    @property
    def date(self) -> datetime | None:
        if self.timestamp is None:
            return None
        return datetime.fromtimestamp(float(self.timestamp), UTC)

    @property
    def fingerprint(self) -> str:
        """A checksum of the survey's numbers."""
        digest = hashlib.sha256()
        for name, array in sorted(self._arrays().items()):
            digest.update(f"{name}{array.shape}".encode() + np.asarray(array, "<f8").tobytes())
        return digest.hexdigest()

    def _arrays(self) -> dict[str, np.ndarray]:
        fields = vars(self) | {f"conditions/{name}": x for name, x in self.conditions.items()}
        return {name: x for name, x in fields.items() if isinstance(x, np.ndarray)}


def _frequencies(hz: np.ndarray, identified: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    if hz.ndim > 2 or not hz.size or hz.dtype.kind == "c":
        raise InputError(
            f"frequencies_hz is {hz.dtype} of shape {hz.shape}. Give real frequencies in Hz, as "
            "(test, mode) or (mode,)."
        )
    hz = np.atleast_2d(hz)
    limits.refuse_above(limits.MODES, hz.shape[1], "modes", "Keep the best identified ones.")
    found = np.ones(hz.shape, bool) if identified is None else np.array(identified, bool, ndmin=2)
    if found.shape != hz.shape:
        raise InputError(
            f"identified is {found.shape}. Give it the shape of frequencies_hz, {hz.shape}."
        )
    for test, mode in np.argwhere(found & ~(np.isfinite(hz) & (hz > 0)))[:1]:
        raise InputError(
            f"frequencies_hz is {hz[test, mode]} for mode {mode + 1} of test {test + 1}, but must "
            "be positive and finite. Leave out rigid-body modes, and mark a mode that one test "
            "missed as False in identified."
        )
    for mode in np.flatnonzero(~found.any(0))[:1]:
        raise InputError(f"No test identified mode {mode + 1}. Remove its column.")
    if hz.shape[1] == 1 and len(hz) > 1 and hz[found].max() > 1.5 * hz[found].min():
        raise InputError(
            f"frequencies_hz is {hz.shape}: {len(hz)} tests of one mode, yet they range from "
            f"{hz[found].min():.4g} to {hz[found].max():.4g} Hz. If each row is a mode, "
            "pass its transpose."
        )
    return hz, found


def _noise(values: ArrayLike | None, name: str, modes: int) -> np.ndarray | None:
    if values is None:
        return None
    noise = np.squeeze(numeric_array(values, name))
    if noise.shape not in ((), (modes,)):
        raise InputError(
            f"{name} has shape {noise.shape}. Give one number, or {modes}: one a mode."
        )
    if noise.dtype.kind == "c" or not (np.isfinite(noise) & (noise > 0)).all():
        raise InputError(f"{name} is {noise}, but must be positive. Leave it out if it is unknown.")
    return np.full(modes, noise)


def _sensors(sensors: Any) -> np.ndarray:
    if sensors is None:
        raise InputError(
            "shapes were given without sensors. Say where each channel sits: sensors is a list "
            "of DOF indices, or a (channel, dof) matrix."
        )
    if not sp.issparse(sensors):
        sensors = numeric_array(sensors, "sensors")
    if sensors.ndim not in (1, 2) or not sensors.shape[0] or sensors.dtype.kind == "c":
        raise InputError(
            f"sensors has shape {sensors.shape}. Give a list of DOF indices, or a real "
            "(channel, dof) matrix."
        )
    remedy = "Keep fewer; and if each column of sensors is a channel, pass sensors.T."
    limits.refuse_above(limits.CHANNELS, sensors.shape[0], "channels", remedy)
    sensors = sensors.toarray().astype(float) if sp.issparse(sensors) else sensors
    if not np.isfinite(sensors).all():
        raise InputError("sensors holds NaN or infinite entries. Correct them.")
    if sensors.ndim == 1:
        for dof in sensors[(sensors < 0) | (sensors % 1 != 0)][:1]:
            raise InputError(
                f"sensors holds {dof:g}, which is outside the model. A list gives each channel's "
                "DOF as a whole number from 0; for signs and directions, give a matrix."
            )
        return sensors.astype(np.int64)
    return sensors


def _shapes(values: ArrayLike, identified: np.ndarray, channels: int, axes: int) -> np.ndarray:
    shapes = numeric_array(values, "shapes")
    tests, modes = identified.shape
    expected = (tests, modes, channels)
    if shapes.shape != expected and (tests > 1 or shapes.shape != expected[1:]):
        wanted = expected[1:] if axes < 2 else expected
        swapped = shapes.shape[-2:] == (channels, modes) and modes != channels
        flip = "shapes.T" if shapes.ndim == 2 else "shapes.transpose(0, 2, 1)"
        hint = f"If each column holds one mode, pass {flip}." if swapped else "Check all three."
        raise InputError(
            f"shapes is {shapes.shape}, but frequencies_hz has {tests} test(s) of {modes} mode(s) "
            f"and sensors has {channels} channel(s), so {wanted} was expected. {hint}"
        )
    shapes = np.where(identified[..., None], shapes.reshape(expected), np.nan)
    if np.isinf(shapes).any():
        raise InputError("shapes holds infinite entries. Write NaN where nothing was measured.")
    measured = ~np.isnan(shapes)
    shapes = np.where(measured, shapes, 0)
    largest = np.abs(shapes).max(-1, keepdims=True)
    for test, mode in np.argwhere(measured.any(-1) & (largest[..., 0] == 0))[:1]:
        raise InputError(
            f"shapes is zero at every channel for mode {mode + 1} of test {test + 1}. "
            "Write NaN for a shape that was not measured."
        )
    shapes = shapes / np.where(largest > 0, largest, 1)
    # Turning by half the phase of Σψ² gives the real shape that is nearest to a complex one.
    shapes = (shapes * np.exp(-0.5j * np.angle((shapes**2).sum(-1, keepdims=True)))).real
    length = np.linalg.norm(shapes, axis=-1, keepdims=True)
    return np.where(measured, shapes / np.where(length > 0, length, 1), np.nan)


def _channel_names(channels: Sequence[str] | None, count: int) -> tuple[str, ...]:
    names = tuple(map(str, range(1, count + 1) if channels is None else channels))
    if len(names) != count:
        raise InputError(f"channels has {len(names)} names for {count} sensors. Give one each.")
    return names


def _conditions(conditions: Mapping[str, ArrayLike], tests: int) -> dict[str, np.ndarray]:
    if not isinstance(conditions, Mapping):
        raise InputError('conditions must be a dict, such as {"temperature": 12.5}.')
    checked = {}
    for name, given in conditions.items():
        values = numeric_array(given, f"conditions[{name!r}]")
        if values.shape not in ((), (1,), (tests,)):
            raise InputError(
                f"conditions[{name!r}] must be one number, or {tests}: one for each test. "
                "Leave out a condition that was not measured."
            )
        checked[str(name)] = np.full(tests, values.real)
    return checked


def _timestamp(date: Any) -> np.ndarray:
    try:
        moment = datetime.fromisoformat(str(date).strip())
    except ValueError:
        raise InputError(
            f"date is {date!r}. Write it year first, as 2026-01-31 or 2026-01-31T12:00."
        ) from None
    return np.array(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
