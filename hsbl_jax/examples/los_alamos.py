"""The three-storey laboratory frame of Los Alamos, with its measured frequencies.

The structure, the tests and the figures are those of E. Figueiredo, G. Park, J. Figueiras,
C. Farrar and K. Worden (2009), Los Alamos National Laboratory report LA-14393,
doi:10.2172/961604. The frequencies were checked against a public transcription of its Table 4.
"""

from typing import NamedTuple

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel
from hsbl_jax.structure.shear import stacked_floors

CREDIT = (
    "Measured by Figueiredo, Park, Figueiras, Farrar and Worden (2009), Los Alamos National "
    "Laboratory report LA-14393, doi:10.2172/961604."
)
MASSES = (6.54, 6.66, 6.86, 6.80)  # kg: the base, which slides freely, and floors 1 to 3
STOREY_STIFFNESS = 399.8e3  # N/m
NOISE_HZ = 0.15  # assumed


class State(NamedTuple):
    change: str  # what was done to the frame
    frequencies_hz: tuple[float, float, float]


STATES = {
    1: State("nothing", (30.7, 54.2, 70.7)),
    2: State("1.2 kg was added to the base", (30.4, 52.9, 70.3)),
    3: State("1.2 kg was added to floor 1", (30.9, 53.1, 68.2)),
    4: State("storey 1 lost 22%, in one weakened column", (30.9, 51.2, 69.2)),
    5: State("storey 1 lost 44%, in two weakened columns", (30.3, 47.0, 67.8)),
    6: State("storey 2 lost 22%, in one weakened column", (29.7, 53.9, 65.8)),
    7: State("storey 2 lost 44%, in two weakened columns", (28.6, 54.2, 62.2)),
    8: State("storey 3 lost 22%, in one weakened column", (30.2, 51.1, 69.3)),
    9: State("storey 3 lost 44%, in two weakened columns", (28.9, 47.4, 68.0)),
}


def model() -> StructuralModel:
    """A free chain of four masses. Its first frequency is 3% below the measured one."""
    drifts = np.diff(np.eye(len(MASSES)), axis=0)
    storeys = {f"storey {n}": STOREY_STIFFNESS * np.outer(x, x) for n, x in enumerate(drifts, 1)}
    sketch = stacked_floors(list(storeys), sliding_base=True)
    return StructuralModel(np.diag(MASSES), storeys, geometry=sketch)


def survey(state: int) -> ModalData:
    """The three elastic frequencies of a state. State 1 is the intact frame."""
    if state not in STATES:
        raise InputError(f"state is {state!r}. Give a whole number from 1 to {len(STATES)}.")
    return ModalData(STATES[state].frequencies_hz, frequency_std_hz=NOISE_HZ)
