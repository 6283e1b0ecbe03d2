"""The largest problems that are accepted. Larger ones are refused before memory is taken."""

from hsbl_jax.errors import InputError

DOFS = 1_000_000
MATRIX_ENTRIES = 200_000_000
SUBSTRUCTURES = 400
CHANNELS = 500
MODES = 100
MODEL_MODES = 256  # model modes up to the highest measured one
CHAINS = 256


def refuse_above(limit: int, count: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} are more than the limit of {limit:,}. {remedy}")
