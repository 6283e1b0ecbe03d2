"""All that a tracker remembers, and its file."""

import os
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from hsbl_jax.assessment import archive
from hsbl_jax.assessment.resolution import Resolution
from hsbl_jax.assessment.result import Assessment
from hsbl_jax.collapsed.density.priors import Sites
from hsbl_jax.kernels.convergence import Convergence
from hsbl_jax.kernels.methods import DEFAULT
from hsbl_jax.tracking.pool import Pool

FORMAT = archive.Format("tracking state", 1)
FIGURES = ("probability", "median", "low", "high")


class Record(NamedTuple):
    """One survey's result in brief. One that was set aside repeats the figures before it."""

    name: str
    date: datetime | None
    set_aside: str | None  # the reason
    probability: np.ndarray  # (substructure,), of a loss above the tracker's threshold
    median: np.ndarray
    low: np.ndarray  # the 90% interval
    high: np.ndarray


class Block(NamedTuple):
    """Consecutive surveys. The structure may have changed just before the first of them."""

    pool: Pool
    start: int  # in the history
    hazard: float  # the prior odds of that change


@dataclass
class State:
    blocks: list[Block]  # since the last confirmed change; at first the baseline leads them
    change: np.ndarray  # (site,), as it stood at that change
    early: list[Block] = field(default_factory=list)  # the first surveys, one to a block
    intact_until: int | None = None  # in the history; None until a change is confirmed
    suspected: int | None = None  # the earliest likely start of a change not yet confirmed
    used: int = 0
    scatter: float = 1.0
    seen: set[str] = field(default_factory=set)
    began: dict[str, str] = field(default_factory=dict)
    history: list[Record] = field(default_factory=list)
    latest: Assessment | None = None


SCALARS = ("intact_until", "suspected", "used", "scatter", "began")


def write_state(
    path: str | os.PathLike[str],
    state: State,
    owner: dict[str, Any],
    signatures: dict[str, np.ndarray],
) -> None:
    header = {name: getattr(state, name) for name in SCALARS} | {
        "owner": owner,
        "seen": sorted(state.seen),
        "history": [(r.name, r.date and r.date.isoformat(), r.set_aside) for r in state.history],
    }
    groups: archive.Groups = {
        "signatures": signatures,
        "state": {"change": state.change},
        "history": {name: np.array([getattr(r, name) for r in state.history]) for name in FIGURES},
    }
    for kind in ("blocks", "early"):
        header[kind] = [block[1:] for block in getattr(state, kind)]
        pools = [block.pool for block in getattr(state, kind)]
        groups[kind] = {
            name: np.array([getattr(pool, name) for pool in pools]) for name in Pool._fields
        }
    if (latest := state.latest) is not None:
        header["latest"] = {"warnings": latest.warnings, "converged": latest.converged}
        groups |= {"draws": latest.draws, "convergence": latest.convergence._asdict()}
        if latest._resolution is not None:
            sites, precision, stand_in = latest._resolution
            groups |= {
                "sites": sites._asdict(),
                "resolution": {"precision": precision, "stand_in": stand_in},
            }
    FORMAT.write(path, header, groups)


def read_state(path: str | os.PathLike[str]) -> tuple[State, dict[str, Any], dict[str, np.ndarray]]:
    with FORMAT.read(path) as (header, groups):

        def blocks(kind: str) -> list[Block]:
            pools = zip(*(groups[kind][name] for name in Pool._fields), strict=True)
            return [
                Block(Pool(*pool), *rest) for pool, rest in zip(pools, header[kind], strict=True)
            ]

        figures = zip(*(groups["history"][name] for name in FIGURES), strict=True)
        history = [
            Record(name, date and datetime.fromisoformat(date), reason, *numbers)
            for (name, date, reason), numbers in zip(header["history"], figures, strict=True)
        ]
        owner, latest = header["owner"], None
        if "latest" in header:
            resolution = (
                Resolution(Sites(**groups["sites"]), **groups["resolution"])
                if "sites" in groups
                else None
            )
            latest = Assessment(
                method=DEFAULT,
                names=tuple(owner["names"]),
                draws=groups["draws"],
                convergence=Convergence.restore(groups["convergence"]),
                mass_names=tuple(owner["added_masses"]),
                _resolution=resolution,
                **header["latest"],
            )
        state = State(
            blocks("blocks"),
            groups["state"]["change"],
            blocks("early"),
            seen=set(header["seen"]),
            history=history,
            latest=latest,
            **{name: header[name] for name in SCALARS},
        )
        return state, owner, groups["signatures"]
