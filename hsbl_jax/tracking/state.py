"""All that a tracker remembers, and its file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from hsbl_jax.assessment.verdict import Caveats, Verdict
from hsbl_jax.collapsed.conditions import Rows
from hsbl_jax.core import archive
from hsbl_jax.core.interface import FLAG_ABOVE, Draws
from hsbl_jax.kernels.convergence import Convergence
from hsbl_jax.tracking.pool import Pool

# Version 1 has no verdicts, and its pools are sums of the surveys as they were measured.
FORMAT = archive.Format("tracking state", 2)
FIGURES = ("probability", "median", "low", "high")
SCALARS = ("intact_until", "suspected", "used", "scatter", "began", "taught_by", "sampled")
NO_VERDICT = "The last survey was weighed by a release that gave no verdict. Add another."


class _Figures(NamedTuple):
    name: str
    date: datetime | None
    set_aside: str | None  # the reason
    probability: np.ndarray  # (substructure,), of a loss above the tracker's threshold
    median: np.ndarray
    low: np.ndarray  # the 90% interval
    high: np.ndarray


class Record(_Figures):
    """One survey's result in brief. One that was set aside repeats the figures before it."""

    verdict: Verdict = "unclear"  # no field, so that a record unpacks into the seven above

    def judged(self, verdict: Verdict) -> "Record":
        self.verdict = verdict
        return self


class Block(NamedTuple):
    """Consecutive surveys. The structure may have changed just before the first of them."""

    pool: Pool
    start: int  # in the history
    hazard: float  # the prior odds of that change


class Answer(NamedTuple):
    """What makes an `Assessment`."""

    draws: Draws
    convergence: Convergence
    warnings: list[str]
    caveats: Caveats
    precision: np.ndarray | None  # of w, each δ and each mass, for the smallest losses


@dataclass
class State:
    blocks: list[Block]  # since the last confirmed change; at first the baseline leads them
    change: np.ndarray  # w, each δ and each mass, as they stood at that change
    taught: Rows  # sound surveys in conditions that the baseline did not see
    taught_by: list[int] = field(default_factory=list)  # their places in the history
    early: list[Block] = field(default_factory=list)  # the first surveys, one to a block
    intact_until: int | None = None  # in the history; None until a change is confirmed
    suspected: int | None = None  # the earliest likely start of a change not yet confirmed
    used: int = 0
    scatter: float = 1.0
    settled: Answer | None = None  # the last sampling of the surveys since the confirmed change
    sampled: tuple[int, float] = (0, 0.0)  # how many surveys had been used then, and their weight
    seen: set[str] = field(default_factory=set)
    began: dict[str, str] = field(default_factory=dict)
    history: list[Record] = field(default_factory=list)
    latest: Answer | None = None


def flatten(state: State) -> tuple[dict[str, Any], archive.Groups]:
    """A header and groups of arrays."""
    history = state.history
    header = {name: getattr(state, name) for name in SCALARS} | {
        "seen": sorted(state.seen),
        "history": [(r.name, r.date and r.date.isoformat(), r.set_aside) for r in history],
        "verdicts": [record.verdict for record in history],
    }
    groups: archive.Groups = {
        "state": {"change": state.change},
        "taught": state.taught._asdict(),
        "history": {name: np.array([getattr(r, name) for r in history]) for name in FIGURES},
    }
    for kind in ("blocks", "early"):
        header[kind] = [block[1:] for block in getattr(state, kind)]
        pools = [block.pool for block in getattr(state, kind)]
        groups[kind] = {
            name: np.array([getattr(pool, name) for pool in pools]) for name in Pool._fields
        }
    for kind, prefix in (("latest", ""), ("settled", "settled ")):
        if (answer := getattr(state, kind)) is not None:
            header[kind] = {"warnings": answer.warnings, "caveats": answer.caveats}
            groups[f"{prefix}draws"] = answer.draws
            groups[f"{prefix}convergence"] = answer.convergence._asdict()
            if answer.precision is not None:
                groups[f"{prefix}resolution"] = {"precision": answer.precision}
    return header, groups


def unflatten(
    header: dict[str, Any],
    groups: archive.Groups,
    untaught: Rows,
    upgrade: Callable[[dict[str, np.ndarray]], Pool],
) -> State:
    """`upgrade` makes a pool of today from the arrays of one of version 1."""

    def blocks(kind: str) -> list[Block]:
        arrays = groups[kind]
        pools = [{name: x[row] for name, x in arrays.items()} for row in range(len(header[kind]))]
        made = [Pool(**pool) if "doubt" in pool else upgrade(pool) for pool in pools]
        return [Block(pool, *rest) for pool, rest in zip(made, header[kind], strict=True)]

    def answer(kind: str, prefix: str) -> Answer | None:
        if kind not in header:
            return None
        return Answer(
            groups[f"{prefix}draws"],
            Convergence.restore(groups[f"{prefix}convergence"]),
            header[kind]["warnings"],
            Caveats(*map(tuple, header[kind].get("caveats", [[NO_VERDICT]]))),
            groups.get(f"{prefix}resolution", {}).get("precision"),
        )

    figures = list(zip(*(groups["history"][name] for name in FIGURES), strict=True))
    flagged = ["damaged" if row[0].max() > FLAG_ABOVE else "unclear" for row in figures]
    rows = zip(header["history"], figures, header.get("verdicts", flagged), strict=True)
    return State(
        blocks("blocks"),
        groups["state"]["change"],
        Rows(**groups["taught"]) if "taught" in groups else untaught,
        early=blocks("early"),
        settled=answer("settled", "settled "),
        seen=set(header["seen"]),
        history=[
            Record(name, date and datetime.fromisoformat(date), reason, *numbers).judged(verdict)
            for (name, date, reason), numbers, verdict in rows
        ],
        latest=answer("latest", ""),
        **{name: header[name] for name in SCALARS if name in header},
    )
