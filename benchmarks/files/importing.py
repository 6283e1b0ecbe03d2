"""Imports from OpenSees and CalculiX: their cost, their accuracy, and the damage found on them.

python -m benchmarks.files.importing [cost | accuracy | damage ...]
"""

import multiprocessing
import resource
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import hsbl_jax as hsbl
from benchmarks.files import viaduct
from hsbl_jax.examples import simulate_survey
from hsbl_jax.files import from_calculix, from_opensees
from tests.files.programs import decks, domains
from tests.files.programs.conftest import mac

MODELS = Path(__file__).resolve().parents[3] / "shared" / "models"
MODES, LOSS, SCATTER = 8, 0.3, 0.05
DAMAGED = {
    "building": ("storey 1 west", "storey 2 centre", "storey 4 east", "brace south"),
    "bridge": ("GIRDER_A2", "GIRDER_B3", "GIRDER_C5", "SLAB1"),
}


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def cost_of(program, folder):
    if program == "CalculiX":
        (folder / "big.inp").write_text(viaduct.deck(2))
        _, own = timed(lambda: subprocess.check_output(["ccx", "big"], cwd=folder))
        imported, ours = timed(lambda: from_calculix(folder / "big.inp", viaduct.SUBSTRUCTURES))
    else:
        domains.slab(cells=(59, 59))
        tags = np.array_split(domains.ops.getEleTags(), 16)
        _, own = timed(lambda: domains.own_modes(10))
        imported, ours = timed(lambda: from_opensees({f"part {n}": x for n, x in enumerate(tags)}))
    ours += timed(lambda: imported.save(folder / "model.npz"))[1]
    users = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    memory = sum(resource.getrusage(who).ru_maxrss for who in users) / 2**20
    model, gap = imported.model, abs(imported.frequencies_hz / imported.program_hz - 1).max()
    print(
        f"| {imported.program} | {model.dofs:,} | {len(model.names)} | {own:.1f} s | {ours:.1f} s "
        f"| {ours / own:.1f} | {memory:.2f} GB | {gap:.0e} |",
        flush=True,
    )


def cost(folder):
    print("| Program | DOFs | Parts | Its ten modes | Import | Ratio | Memory | Frequencies off |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |", flush=True)
    for program in ("OpenSees", "CalculiX"):  # a process each, for its own peak of memory
        process = multiprocessing.get_context("spawn").Process(
            target=cost_of, args=(program, folder)
        )
        process.start()
        process.join()
        assert process.exitcode == 0


def reference(name, folder, factors=None, **options):
    """A reference model's import, and its sensors."""
    if name == "building":
        groups, sensors = runpy.run_path(str(MODELS / "frame.py"))["build"](factors, **options)
        return from_opensees(groups), sensors
    bridge = runpy.run_path(str(MODELS / "deck.py"))
    bridge["write"](folder / "bridge.inp", factors, **options)
    return from_calculix(folder / "bridge.inp", ["GIRDER_*", "SLAB*"]), bridge["SENSORS"]


def accuracy(folder):
    print("| Model | Frequencies off | 1 - MAC at the sensors |\n| --- | --- | --- |")
    for name in DAMAGED:
        imported, sensors = reference(name, folder)
        if name == "building":
            hz, shapes = runpy.run_path(str(MODELS / "frame.py"))["modes"](10, sensors)
        else:
            hz, motions = decks.own_modes((folder / "bridge.inp").read_text(), folder)
            shapes = np.transpose([on_slab(imported, motions, *x) for x in sensors.values()])
        ours, vectors = imported.model.modes(10)
        worst = mac(vectors @ imported.sensors(sensors).T, shapes).min()
        print(f"| {name} | {abs(ours / hz - 1).max():.0e} | {1 - worst:.0e} |", flush=True)


def on_slab(imported, motions, point, direction):
    """ccx's printed motion at a point of the flat slab, interpolated without the product's code."""
    geometry = imported.model.geometry
    for nodes in geometry.cells["quad8"].nodes:
        x, y, z = (geometry.points[nodes] - point).T
        if not z.any() and x.min() <= 0 <= x.max() and y.min() <= 0 <= y.max():
            terms = np.transpose([x**0, x, y, x * x, x * y, y * y, x * x * y, x * y * y])
            return np.linalg.solve(
                terms, [motions[n] @ direction for n in geometry.numbers[nodes]]
            )[0]
    raise ValueError(f"{point} is not on the slab")


def damage(folder):
    """The surveys come from a model with scattered members, and for the bridge a finer mesh."""
    print("| Model | 30% lost in | Flagged | Its median loss | Next probability |")
    print("| --- | --- | --- | --- | --- |")
    for name, cases in DAMAGED.items():
        imported, sensors = reference(name, folder)
        finer = {"size": 0.7} if name == "bridge" else {}
        truth = reference(name, folder, scatter=SCATTER, seed=1, **finer)[0]
        rows, true_rows = imported.sensors(sensors), truth.sensors(sensors)

        def survey(seed, loss=None, model=truth.model, rows=rows, true_rows=true_rows):
            data = simulate_survey(model, true_rows, MODES, loss=loss, seed=seed)
            return hsbl.ModalData(data.frequencies_hz, data.shapes, rows)

        before = survey(0)
        for seed, part in enumerate(cases, 1):
            result = hsbl.assess(imported.model, before, survey(seed, {part: LOSS}), progress=False)
            probability, place = result.damage_probability(), result.names.index(part)
            flagged = [x for x, p in zip(result.names, probability, strict=True) if p > 0.9]
            print(
                f"| {name} | {part} | {', '.join(flagged) or 'none'} "
                f"| {np.median(result.loss[..., place]):.1%} "
                f"| {np.delete(probability, place).max():.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    for section in (cost, accuracy, damage):
        if sys.argv[1:] and section.__name__ not in sys.argv:
            continue
        if section is not cost and not MODELS.is_dir():
            print(f"{section.__name__} is skipped: its reference models are not part of a clone.\n")
            continue
        with tempfile.TemporaryDirectory() as scratch:
            section(Path(scratch))
        print()
