"""Tracking, added masses and detectability, on a simulated building with model error."""

import sys
import time
from typing import NamedTuple

import numpy as np

import hsbl_jax as hsbl
from hsbl_jax.examples import shear_building, simulate_survey

STOREYS, SENSORS, MODES, FLOOR_MASS = 8, [1, 3, 5, 7], 4, 2e5
STIFFNESSES = np.linspace(4e8, 2.5e8, STOREYS)
MODEL = shear_building(np.full(STOREYS, FLOOR_MASS), STIFFNESSES)


class Building(NamedTuple):
    """Its masses and storeys differ from the model's, it has partitions that the model lacks, and
    each storey follows the temperature at its own rate, by up to ±5% over the year."""

    rng: np.random.Generator
    model: hsbl.StructuralModel
    rates: np.ndarray

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng([21, seed])
        frame = shear_building(
            FLOOR_MASS * rng.lognormal(0, 0.04, STOREYS),
            STIFFNESSES * rng.lognormal(0, 0.08, STOREYS),
        )
        skips = np.eye(STOREYS)[2:] - np.eye(STOREYS)[:-2]
        partitions = skips.T * rng.uniform(0, 2e6, len(skips)) @ skips
        rates = 0.05 / 15 * rng.permutation(np.linspace(0.1, 1, STOREYS))
        return cls(rng, hsbl.StructuralModel(frame.mass, frame.substructures, partitions), rates)

    def survey(self, storey=0, loss=0.0, tests=10, temperature=None, model=None):
        factors = 1 - loss * np.eye(STOREYS)[storey]
        if temperature is None:
            return simulate_survey(
                model or self.model, SENSORS, MODES, loss=1 - factors, tests=tests, seed=self.rng
            )
        runs = [
            simulate_survey(
                self.model,
                SENSORS,
                MODES,
                loss=1 - factors * (1 - self.rates * (t - 10)),
                tests=1,
                seed=self.rng,
            )
            for t in np.broadcast_to(temperature, tests)
        ]
        hz, shapes = (
            np.concatenate([getattr(run, name) for run in runs])
            for name in ("frequencies_hz", "shapes")
        )
        return hsbl.ModalData(hz, shapes, SENSORS, conditions={"temperature": temperature})


def flagged(result):
    return result.damage_probability() > 0.9


def intact_years(seeds=3, surveys=1000):
    alarms, aside, seconds = 0, 0, []
    for seed in range(seeds):
        building = Building.random(seed)
        before = building.survey(tests=30, temperature=np.linspace(-5, 25, 30))
        tracker = hsbl.Tracker(MODEL, before)
        year = (
            10
            - 11 * np.cos(np.linspace(0, 2 * np.pi, surveys))
            + building.rng.uniform(-4, 4, surveys)
        )
        for temperature in year:
            survey, start = building.survey(tests=3, temperature=temperature), time.process_time()
            alarms += flagged(tracker.add(survey)).any()
            seconds.append(time.process_time() - start)
        aside += sum(record.set_aside is not None for record in tracker.history)
    hsbl.assess(MODEL, before, survey)
    start = time.process_time()
    hsbl.assess(MODEL, before, survey)
    once, times = time.process_time() - start, np.reshape(seconds, (seeds, -1))
    early, late = np.median(times[:, 9:19]), np.median(times[:, -10:])
    yield (
        f"Intact, {seeds} years of {surveys} surveys",
        f"{alarms} surveys with an alarm, {aside} set aside",
    )
    yield (
        f"Time to add survey {surveys}",
        f"{late / early:.2f} of survey 10, {late / once:.2f} of one warm assess",
    )


def small_losses(runs=20, intact=10):
    alone, delays, premature = [], [], 0
    for seed in range(100, 100 + runs):
        building, storey = Building.random(seed), seed % STOREYS
        before = building.survey()
        loss = 0.6 * hsbl.detectability(MODEL, before, candidates=[]).smallest_loss[storey]
        tracker = hsbl.Tracker(MODEL, before)
        premature += any([flagged(tracker.add(building.survey())).any() for _ in range(intact)])
        alone.append(flagged(hsbl.assess(MODEL, before, building.survey(storey, loss)))[storey])
        found = (
            n for n in range(1, 13) if flagged(tracker.add(building.survey(storey, loss)))[storey]
        )
        delays.append(next(found, np.inf))
    within = f"{np.isfinite(delays).sum()} within 12 surveys (median {np.median(delays):.0f})"
    yield (
        f"A loss of 0.6 of the smallest detectable, {runs} runs",
        f"One survey finds {sum(alone)}; tracking {within}; {premature} early alarms",
    )


def added_masses(runs=8):
    offered = {
        f"floor {n + 1}": np.diag(0.2 * FLOOR_MASS * row) for n, row in enumerate(np.eye(STOREYS))
    }
    false, found = 0, 0
    for seed in range(200, 200 + runs):
        building, floor, storey = Building.random(seed), seed % STOREYS, 3 * seed % STOREYS
        own, before = building.model, building.survey()
        loaded = hsbl.StructuralModel(
            own.mass + offered[f"floor {floor + 1}"], own.substructures, own.fixed_stiffness
        )
        for loss in (0, 0.25):
            flags = flagged(
                hsbl.assess(
                    MODEL, before, building.survey(storey, loss, model=loaded), added_masses=offered
                )
            )
            found += bool(loss and flags[storey])
            false += flags.sum() - bool(loss and flags[storey])
    yield (
        f"20% added to one floor, {runs} runs each with and without a loss of 25%",
        f"{false} false flags; the loss found in {found}",
    )


def stated_sizes(runs=40):
    found, best, typical = [], [], []
    for seed in range(300, 300 + runs):
        building, storey = Building.random(seed), seed % STOREYS
        before = building.survey()
        stated = hsbl.detectability(MODEL, before, candidates=None if seed < 308 else [])
        found.append(
            flagged(
                hsbl.assess(MODEL, before, building.survey(storey, stated.smallest_loss[storey]))
            )[storey]
        )
        if stated.candidates:
            # Judged on a fresh baseline that really has the sensor, not by the prediction.
            surveys = (
                simulate_survey(building.model, [*SENSORS, dof], MODES, seed=seed)
                for dof in stated.candidates
            )
            worst = [
                hsbl.detectability(MODEL, s, candidates=[]).smallest_loss.max() for s in surveys
            ]
            best.append(worst[0])
            typical.append(np.mean(worst))
    yield (
        f"A loss of the stated smallest size, {runs} runs",
        f"Found in {np.mean(found):.0%}; stated {stated.rate:.0%}",
    )
    yield (
        "Worst smallest loss with one more sensor, 8 runs",
        f"{np.mean(best):.1%} at the suggested place, {np.mean(typical):.1%} at a random one",
    )


def main(names=()):
    print("| Check | Result |\n| --- | --- |")
    for part in (small_losses, stated_sizes, added_masses, intact_years):
        for row in part() if part.__name__ in names or not names else ():
            print("| {} | {} |".format(*row), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
