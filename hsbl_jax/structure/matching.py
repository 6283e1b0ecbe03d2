"""Which channels and modes of two surveys are the same ones. This needs no model."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

from hsbl_jax.structure.modal_data import ModalData

CLOSE = 0.08  # a gap in log ω² within which an identification may blend two modes


class Shapes(NamedTuple):
    """Modes on some channels. An entry that was not measured is 0, and not `seen`."""

    log_eigenvalue: np.ndarray  # (mode,)
    entries: np.ndarray  # (mode, channel)
    seen: np.ndarray  # (mode, channel)


def pairing_cost(log_eigenvalue_gap: Any, mac: Any) -> Any:
    """10% in frequency weighs like 0.1 of MAC. The cost levels off, so a clear shape prevails."""
    return 10 * (1 - mac) + (1 + 8 * (log_eigenvalue_gap / 0.2) ** 2) ** (1 / 3)


def close_modes(log_eigenvalue: np.ndarray) -> np.ndarray:
    """(mode, mode), True on the diagonal too."""
    return np.abs(log_eigenvalue[:, None] - log_eigenvalue) < CLOSE


def _channel_keys(sensors: sp.csr_array) -> tuple[list[tuple[Any, ...]], np.ndarray]:
    """What tells a channel in any survey, and its sign. Two may sit at one place."""
    keys, signs, repeats = [], [], Counter[tuple[bytes, bytes]]()
    for start, end in zip(sensors.indptr[:-1], sensors.indptr[1:], strict=True):
        weights = sensors.data[start:end]
        signs.append(-1.0 if len(weights) and weights[0] < 0 else 1.0)
        place = (
            sensors.indices[start:end].astype(np.int64).tobytes(),
            (signs[-1] * weights).tobytes(),
        )
        keys.append((*place, repeats[place]))
        repeats[place] += 1
    return keys, np.array(signs)


def channel_map(sensors: sp.csr_array, others: sp.csr_array) -> np.ndarray:
    """(channel, other channel): ±1 where the two sit at the same place, and else 0."""
    (keys, signs), (other_keys, other_signs) = _channel_keys(sensors), _channel_keys(others)
    column = {key: index for index, key in enumerate(other_keys)}
    selection = np.zeros((len(keys), len(other_keys)))
    for row, key in enumerate(keys):
        if key in column:
            selection[row, column[key]] = signs[row] * other_signs[column[key]]
    return selection


def shared_channels(first: ModalData, second: ModalData) -> np.ndarray:
    """The `channel_map` from the first survey's channels to the second's."""
    given = [data.sensors for data in (first, second) if data.sensors is not None]
    dofs = max((int(s.max()) + 1 if s.ndim == 1 else s.shape[1] for s in given), default=1)
    return channel_map(first.sensor_matrix(dofs), second.sensor_matrix(dofs))


def agreement(new: Shapes, old: Shapes) -> tuple[np.ndarray, np.ndarray]:
    """The MAC of each (new, old) pair on the channels of both, and whether there are any such.
    Where there are not, it is 1."""
    lengths = (new.entries**2 @ old.seen.T) * (new.seen @ old.entries.T**2)
    comparable = (new.seen * 1 @ old.seen.T > 1) & (lengths > 0)
    products = (new.entries @ old.entries.T) ** 2
    return np.where(comparable, products / np.where(comparable, lengths, 1), 1), comparable


def assignment(new: Shapes, old: Shapes) -> np.ndarray:
    """For each new mode, the old one that it is most like, or −1 if there are too few."""
    mac, comparable = agreement(new, old)
    gap = new.log_eigenvalue[:, None] - old.log_eigenvalue
    mine, theirs = linear_sum_assignment(pairing_cost(gap, mac) if comparable.any() else gap**2)
    found = np.full(len(gap), -1)
    found[mine] = theirs
    return found


def counterparts(new: Shapes, old: Shapes) -> np.ndarray:
    """The `assignment`, but −1 where the two are not alike."""
    found, (mac, comparable) = assignment(new, old), agreement(new, old)
    # Of two close modes, only their plane is a fact.
    alike = np.where(comparable, (mac * comparable) @ close_modes(old.log_eigenvalue) > 0.5, True)
    alike &= np.abs(new.log_eigenvalue[:, None] - old.log_eigenvalue) < np.where(
        comparable, 1.5, 0.5
    )
    return np.where(alike[np.arange(len(found)), found], found, -1)
