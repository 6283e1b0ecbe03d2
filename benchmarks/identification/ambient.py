"""Is DP1B found from ambient accelerations of the benchmark frame, with no mode picked by hand?

The 120-DOF frame, with 1% damping, is shaken by white noise in x and y at each floor. The faces
of floor 3 and the roof are recorded with noise of 10% of each channel's RMS, as in the paper.
The 12-DOF shear building is fitted. Run it as `python -m benchmarks.identification.ambient`.
"""

import argparse
import time

import numpy as np
import scipy.signal

import hsbl_jax as hsbl
from hsbl_jax.examples import benchmark_frame, benchmark_model, frame
from hsbl_jax.files import identify_modes

SAMPLING_HZ = 500.0
DAMPING, NOISE = 0.01, 0.1
DAMAGED = ("storey 1 +y", "storey 1 -y")
BRACE_LOSS = 0.25  # of a face's two braces, which is 11.3% of the face
THRESHOLD = 0.02


def ambient_record(
    hz: np.ndarray,
    loaded: np.ndarray,
    seen: np.ndarray,
    seconds: float,
    rng: np.random.Generator,
    sampling_hz: float = SAMPLING_HZ,
) -> np.ndarray:
    """(sample, channel) accelerations, from shapes at the loads and the sensors, each (mode, _)."""
    forces = loaded @ rng.standard_normal((loaded.shape[1], round(seconds * sampling_hz)))
    modal = []
    for omega, force in zip(2 * np.pi * hz, forces, strict=True):
        system = ([1, 0, 0], [1, 2 * DAMPING * omega, omega**2])
        numerator, denominator, _ = scipy.signal.cont2discrete(system, 1 / sampling_hz)
        modal.append(scipy.signal.lfilter(numerator[0], denominator, force))
    record = np.transpose(modal) @ seen
    return record + NOISE * record.std(0) * rng.standard_normal(record.shape)


def frame_survey(loss: float, seconds: float, rng: np.random.Generator):
    """The identification of one record of the frame, and the survey that it gives."""
    structure = benchmark_frame()
    hz, shapes = structure.modes(12, [1 - loss * (name in DAMAGED) for name in structure.names])
    shapes = shapes / np.sqrt(shapes**2 @ structure.mass.diagonal())[:, None]
    shapes = shapes[:, : frame.FLOOR_DOFS]
    places = [(floor, face) for floor in (3, 4) for face in frame.FACES]
    sensors = np.array([frame.face_motion(*place, frame.FLOOR_DOFS) for place in places])
    sway = np.arange(frame.FLOOR_DOFS) % 3 < 2
    record = ambient_record(hz, shapes[:, sway], shapes @ sensors.T, seconds, rng)
    names = [f"floor {floor} {face}" for floor, face in places]
    found = identify_modes(record, SAMPLING_HZ, channels=names)
    return found, found.modes.modal_data(sensors)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=200, help="the length of each record")
    options = parser.parse_args(arguments)
    model = benchmark_model()
    damaged = np.isin(model.names, DAMAGED)
    print(
        f"True loss: 11.3% in {' and '.join(DAMAGED)}. P is that of a loss above {THRESHOLD:.0%}."
    )
    print("| Seed | Modes | Seconds a record | P, damaged | Median loss | Top P, intact | Found |")
    print("| --- " * 7 + "|")
    for seed in range(options.seeds):
        rng, start = np.random.default_rng(seed), time.perf_counter()
        before, after = (frame_survey(x, options.seconds, rng)[1] for x in (0, BRACE_LOSS))
        seconds = (time.perf_counter() - start) / 2
        result = hsbl.assess(model, before, after, seed=seed)
        probability = np.asarray(result.damage_probability(THRESHOLD))
        losses = np.median(result.loss, (0, 1))[damaged]
        found = result.converged and np.array_equal(probability > 0.5, damaged)
        cells = [
            seed,
            ", ".join(str(survey.frequencies_hz.shape[1]) for survey in (before, after)),
            f"{seconds:.1f}",
            ", ".join(f"{x:.2f}" for x in probability[damaged]),
            ", ".join(f"{x:.1%}" for x in losses),
            f"{probability[~damaged].max():.2f}",
            "yes" if found else "no",
        ]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
