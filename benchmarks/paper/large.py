"""The paper's methods through `assess` on models with many, or massless, DOFs.

Run `python -m benchmarks.paper.large [CASE ...]`. All data are simulated. Each structure differs
from the model that is fitted to it. All cases but the sheet need ../shared.
"""

import runpy
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import hsbl_jax as hsbl
from benchmarks.assessment.families import Trial, reference_trial
from benchmarks.kernels.scale import membrane
from benchmarks.paper.chains import NAMES
from benchmarks.trials import REFERENCE, present
from hsbl_jax.examples import simulate_survey
from hsbl_jax.files import from_calculix, from_opensees

LENGTHS: dict[str, Any] = {"num_warmup": 200, "num_samples": 300, "max_samples": 1200}
MODELS = REFERENCE / "models"
LOSS, SCATTER = 0.3, 0.05
Sensed = tuple[hsbl.StructuralModel, np.ndarray]


def damaged(nominal: Sensed, built: Sensed, part: str, modes: int) -> Trial:
    rng, loss = np.random.default_rng(0), LOSS * (np.array(nominal[0].names) == part)
    surveys = (simulate_survey(*built, modes, loss=x, seed=rng) for x in (None, loss))
    before, after = (hsbl.ModalData(x.frequencies_hz, x.shapes, nominal[1]) for x in surveys)
    return Trial(nominal[0], before, after, loss)


def girders() -> Iterator[Trial]:
    """Those of 40 two-span girders with massless rotations that lost over 20% somewhere."""
    trials = (reference_trial("bridge", seed) for seed in range(100, 140))
    return (trial for trial in trials if trial.loss.max() > 0.2)


def sheet() -> Iterator[Trial]:
    built, _ = membrane(2000, 25, lambda x, y: 1 + SCATTER * np.sin(9 * x + 7 * y))
    sensors = np.random.default_rng(0).choice(built.dofs, 40, replace=False)
    yield damaged((membrane(2000, 25)[0], sensors), (built, sensors), "patch 7", 8)


def building() -> Iterator[Trial]:
    def imported(**options) -> Sensed:
        groups, sensors = runpy.run_path(MODELS / "frame.py")["build"](**options)
        found = from_opensees(groups)
        return found.model, found.sensors(sensors)

    yield damaged(imported(), imported(scatter=SCATTER), "storey 2 west", 6)


def deck() -> Iterator[Trial]:
    script = runpy.run_path(MODELS / "deck.py")

    def imported(**options) -> Sensed:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "bridge.inp")
            found = from_calculix(path, script["write"](path, **options))
        return found.model, found.sensors(script["SENSORS"])

    yield damaged(imported(), imported(scatter=SCATTER), "GIRDER_A2", 8)


# Each case, and whether this machine has what it needs.
CASES: dict[str, tuple[Callable[[], Iterator[Trial]], object]] = {
    "girders": (girders, present()),
    "sheet": (sheet, True),
    "building": (building, MODELS.is_dir() and find_spec("openseespy")),
    "deck": (deck, MODELS.is_dir() and shutil.which("ccx")),
}


def main(names: list[str]) -> None:
    print(
        "| Case | DOFs | Method | Worst error of a median | Damaged flagged | Intact flagged "
        "| Converged | CPU s each |"
    )
    print("| --- | ---: | --- " + "| ---: " * 5 + "|")
    for name in names or CASES:
        make, possible = CASES[name]
        if not possible:
            print(f"| {name} | Skipped: it needs ../shared, OpenSeesPy or CalculiX |")
            continue
        trials = list(make())
        truth = np.array([trial.loss for trial in trials])
        for method, label in NAMES.items():
            began = time.process_time()
            results = [hsbl.assess(*trial[:3], method, **LENGTHS) for trial in trials]
            seconds = (time.process_time() - began) / len(trials)
            error = abs(np.array([np.median(each.loss, (0, 1)) for each in results]) - truth)
            flagged = np.array([each.damage_probability() > 0.9 for each in results])
            counts = flagged[truth > 0], flagged[truth == 0], [x.converged for x in results]
            shares = " | ".join(f"{np.sum(each)} of {len(each)}" for each in counts)
            case = f"{name} | {trials[0].model.dofs:,} | {label}"
            print(f"| {case} | {error.max():.3f} | {shares} | {seconds:.0f} |", flush=True)
            for warning in (x for each in results if not each.converged for x in each.warnings):
                print(warning, file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1:])
