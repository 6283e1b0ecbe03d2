"""Damaged, sound or unclear, and why."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from hsbl_jax.core.interface import FLAG_ABOVE
from hsbl_jax.core.text import chance

Verdict = Literal["damaged", "sound", "unclear"]
UNLIKELY_BELOW = 0.2
NOT_CONVERGED = "The chains did not converge. Raise max_samples, and assess again."
MEASURE_MORE = (
    "More modes, sensors or repeated tests would tell, as would a baseline whose tests show how "
    "the modes follow the temperature."
)


class Caveats(NamedTuple):
    """What a result knows beside its draws, in sentences."""

    doubts: tuple[str, ...] = ()  # each forbids "sound", and says what to measure next
    faults: tuple[str, ...] = ()  # of the survey itself, which forbid "damaged" too
    remarks: tuple[str, ...] = ()

    def doubting(self, *doubts: str) -> "Caveats":
        return self._replace(doubts=tuple(dict.fromkeys((*doubts, *self.doubts))))


def judge(probability: float, converged: bool, caveats: Caveats) -> Verdict:
    """`probability` is that of a loss anywhere, in a substructure or not."""
    if caveats.faults:
        return "unclear"
    if probability > FLAG_ABOVE:
        return "damaged"
    return (
        "sound" if probability < UNLIKELY_BELOW and converged and not caveats.doubts else "unclear"
    )


def opening(
    probability: float, converged: bool, caveats: Caveats, threshold: float, sound: bool
) -> str:
    """The verdict in a sentence. `sound` is whether it is so at the usual threshold too."""
    loss, verdict = f"a loss above {100 * threshold:g}%", judge(probability, converged, caveats)
    odds = f"{loss} anywhere has probability {chance(probability)}"
    if verdict == "damaged":
        return f"Damaged: there is {loss} somewhere, with probability {chance(probability)}."
    if verdict == "sound" and sound:
        return f"No damage was found: {odds}, so the verdict is sound."
    if verdict == "sound":
        return f"The verdict is sound only if smaller losses do not count: {odds}."
    reasons: Sequence[str] = [*caveats.faults, *caveats.doubts, *[NOT_CONVERGED] * (not converged)]
    if caveats.faults or probability < UNLIKELY_BELOW:
        return " ".join(["Unclear: the structure cannot be called sound.", *reasons])
    return " ".join([f"Unclear: {odds}.", *(reasons or [MEASURE_MORE])])
