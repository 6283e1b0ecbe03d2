"""Simulated inspections in which the structure is not the model that is fitted to it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np

from benchmarks import trials
from hsbl_jax import ModalData, StructuralModel
from hsbl_jax.examples import shear_building, simulate_survey

REFERENCE = ("tower", "bridge", "frame")
EVENTS = ("quake", "aged", "footing", "fieldwork", "crack", "mast")
HEAVY = (0.6, 0.95)


class Trial(NamedTuple):
    model: StructuralModel
    before: ModalData
    after: ModalData
    loss: np.ndarray
    loss_is_exact: bool = True
    elsewhere: bool = False  # stiffness was lost outside every substructure


def some_losses(rng, count, heavy):
    """Up to three moderate losses; or a heavy one, and perhaps a moderate one beside it."""
    sizes = rng.uniform(0.12, 0.45, rng.integers(0, 2 if heavy else 4))
    sizes = np.append(sizes, rng.uniform(*HEAVY, int(heavy)))
    return rng.permutation(np.pad(sizes, (0, count - len(sizes))))


def truss(seed, heavy=False):
    """A Warren truss of 11 members whose welded joints are modelled as pins."""
    rng = np.random.default_rng([11, seed, heavy])
    nodes = np.array([(0, 0), (2, 3), (4, 0), (6, 3), (8, 0), (10, 3), (12, 0)], float)
    members = [(n, n + reach) for reach in (1, 2) for n in range(len(nodes) - reach)]
    free = np.setdiff1d(np.arange(3 * len(nodes)), [0, 1, 19])
    moving = free[free % 3 < 2]

    def member(start, end, inertia):
        span = nodes[end] - nodes[start]
        length = np.linalg.norm(span)
        along, across = span / length, np.array([-span[1], span[0]]) / length
        stretch, chord, turns = np.zeros(21), np.zeros(21), np.zeros((2, 21))
        for side, (node, sign) in enumerate([(start, -1), (end, 1)]):
            stretch[3 * node : 3 * node + 2] = sign * along
            chord[3 * node : 3 * node + 2] = sign * across / length
            turns[side, 3 * node + 2] = 1
        flexure = (turns - chord).T @ np.array([[4, 2], [2, 4]]) @ (turns - chord)
        return 2e11 / length * (4e-3 * np.outer(stretch, stretch) + inertia * flexure)

    def assemble(dofs, masses, factors, inertia):
        keep = np.ix_(dofs, dofs)
        parts = {
            f"member {a}-{b}": x * member(a, b, inertia)[keep]
            for (a, b), x in zip(members, factors, strict=True)
        }
        return StructuralModel(np.diag(np.kron(masses, [1, 1, 0]))[keep], parts)

    masses = np.array([2.0, 1, 4, 1, 4, 1, 2]) * 1e3
    model = assemble(moving, masses, np.ones(len(members)), 0)
    built = assemble(
        free, masses * rng.lognormal(0, 0.04, 7), rng.lognormal(0, 0.05, len(members)), 6e-5
    )
    measured = [3, 4, 7, 9, 10, 13, 16, 18]
    loss = some_losses(rng, len(members), heavy)
    surveys = [
        simulate_survey(built, np.searchsorted(free, measured), 5, loss=x, seed=rng)
        for x in (None, loss)
    ]
    sensors = np.searchsorted(moving, measured)
    return Trial(model, *(ModalData(s.frequencies_hz, s.shapes, sensors) for s in surveys), loss)


def building(seed, heavy=False):
    """Eight storeys tested in the field: gains 5% off that drift by 0.5%, only five tests, one of
    them wild, and partitions that the model leaves out."""
    rng = np.random.default_rng([12, seed, heavy])
    masses, stiffnesses = np.full(8, 2e5), np.linspace(4e8, 2.5e8, 8)
    model = shear_building(masses, stiffnesses)
    frame = shear_building(
        masses * rng.lognormal(0, 0.04, 8), stiffnesses * rng.lognormal(0, 0.1, 8)
    )
    skips = np.eye(8)[2:] - np.eye(8)[:-2]
    built = StructuralModel(
        frame.mass, frame.substructures, skips.T * rng.uniform(0, 2e6, 6) @ skips
    )
    loss, gains, sensors = some_losses(rng, 8, heavy), rng.normal(1, 0.05, 6), [0, 1, 3, 4, 6, 7]

    def survey(loss):
        clean = simulate_survey(built, sensors, 4, loss=loss, tests=5, seed=rng)
        hz, shapes = clean.frequencies_hz.copy(), clean.shapes * gains * rng.normal(1, 0.005, 6)
        hz[0] *= rng.lognormal(0, 0.04, 4)
        shapes[0] += rng.normal(0, 0.1, shapes[0].shape)
        return ModalData(hz, shapes, sensors)

    return Trial(model, survey(None), survey(loss), loss)


def reference_trial(name, seed, heavy=False):
    """A trial of a reference family, optionally with heavy losses in place of its own."""
    structures = trials.script("structures")
    losses = (
        (lambda rng, count, *_: some_losses(rng, count, True)) if heavy else structures.random_loss
    )
    with mock.patch.object(structures, "random_loss", losses):
        trial = trials.script("score").FAMILIES[name](seed)
    model = StructuralModel(trial.mass, trial.substructures, trial.fixed_stiffness)
    surveys = (ModalData(*survey, trial.sensors) for survey in (trial.before, trial.after))
    return Trial(model, *surveys, trial.loss, trial.loss_is_exact, trial.elsewhere)


OWN = {"truss": truss, "building": building}


def available(reference=REFERENCE) -> dict[str, Callable[..., Trial]]:
    if not trials.present():
        print(f"{', '.join(reference)}: {trials.MISSING}\n")
        return OWN
    return {name: partial(reference_trial, name) for name in reference} | OWN
