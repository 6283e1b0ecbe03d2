"""Two real finite-element models from the reference data: a measured footbridge, and a concrete
frame with simulated damage. Both are by Y. Wang, X. Dong, D. Li and Y. Otsuki, Georgia Tech."""

import numpy as np
import scipy.io

import hsbl_jax as hsbl
from benchmarks import trials
from hsbl_jax.collapsed.prepare import fit
from hsbl_jax.collapsed.search.baseline_fit import about, fitted_modes
from hsbl_jax.collapsed.setup import observe
from hsbl_jax.core.compiling import numerics
from hsbl_jax.examples import simulate_survey
from hsbl_jax.structure.pairing import compare_modes, pair

DATA = trials.REFERENCE / "data"


def load_case(folder):
    case = scipy.io.loadmat(folder / "case.mat", spmatrix=False)
    parts = {
        str(name[0]): part
        for name, part in zip(case["names"][0], case["substructures"][0], strict=True)
    }
    return hsbl.StructuralModel(case["mass"], parts, case["fixed_stiffness"]), case


def footbridge():
    model, case = load_case(DATA / "gatech_footbridge")
    hz, shapes = case["frequencies_hz"][0], case["shapes"][0]

    def survey(modes):
        # The file holds means over several tests, with the scatter of one.
        root = np.sqrt(case["test_count"][0])
        shape_noise = (
            np.linalg.norm(case["shape_std"][0], axis=1) / np.linalg.norm(shapes, axis=1) / root
        )
        noise = case["frequency_std_hz"][0] / root
        return hsbl.ModalData(
            hz[modes], shapes[modes], case["sensors"], noise[modes], shape_noise=shape_noise[modes]
        )

    every = np.arange(len(hz))
    baseline = hsbl.calibrate(model, survey(every))
    print(f"```text\n{baseline.summary()}\n```\n")
    print("| Mode left out | Off, by θ | MAC | Off, by θ and Ĝ | MAC |\n" + "| --- " * 5 + "|")
    for mode in every:
        with numerics():
            others = pair(model, survey(np.delete(every, mode)))
            layout, fitted, _ = fit(hsbl.CollapsedGibbs(model).setting, others)
            anchor, whole = fitted.rivals[0].anchor, baseline.survey
            problem = fitted.problem._replace(survey=observe(layout, whole))
            predicted = fitted._replace(
                survey=whole, rivals=[about(problem, *anchor[:2])], spurious=every < 0
            )
            fits = (
                compare_modes(model, whole, np.exp(anchor.log_stiffness[: len(model.names)])),
                fitted_modes(layout, predicted),
            )
        cells = (f"{x.hz[mode] / hz[mode] - 1:+.1%} | {x.mac[mode]:.3f}" for x in fits)
        print(f"| {mode + 1} | {' | '.join(cells)} |", flush=True)


def concrete_frame():
    model, case = load_case(DATA / "concrete_frame")
    rng = np.random.default_rng(0)
    as_built = rng.lognormal(0, 0.08, len(model.names))
    before = simulate_survey(model, case["sensors"], 4, loss=1 - as_built, seed=rng)
    print(
        "\n| Member with a loss of 25% | P | Median | Highest other P | Warnings |\n"
        + "| --- " * 5
        + "|"
    )
    for member in (1, 7):
        loss = 1 - as_built * (1 - 0.25 * np.eye(len(as_built))[member])
        result = hsbl.assess(
            model, before, simulate_survey(model, case["sensors"], 4, loss=loss, seed=rng)
        )
        p, median = result.damage_probability(), np.median(result.loss[..., member])
        print(
            f"| {model.names[member]} | {p[member]:.2f} | {median:.1%} "
            f"| {np.delete(p, member).max():.2f} | {len(result.warnings)} |",
            flush=True,
        )


def main():
    footbridge()
    concrete_frame()


if __name__ == "__main__":
    main() if trials.present() else print(trials.MISSING)
