"""The measured Z24 bridge (KU Leuven), tracked day by day until after its pier was cut."""

from collections import Counter
from collections.abc import Iterator

import hsbl_jax as hsbl
from benchmarks import trials

BASELINE_HOURS, DAMAGE_HOUR, DAY = 2304, 4804, 24


def daily_verdicts(
    first_hour: int = BASELINE_HOURS, end: int | None = None, every: int = DAY
) -> Iterator[tuple[int, str]]:
    """Each day's first hour and verdict."""
    measured = trials.script("measured")
    data = measured.load("z24_bridge/case.mat")
    model, hours = measured.model_of(data, data["names"]), data["hours"][0]
    tracker = hsbl.Tracker(model, measured.z24_survey(data, 0, BASELINE_HOURS))
    for hour in range(first_hour, end or int(hours.max()), every):
        if ((hours >= hour) & (hours < hour + DAY)).any():
            yield hour, tracker.add(measured.z24_survey(data, hour, hour + DAY)).verdict


def main() -> None:
    days = dict(daily_verdicts())
    print("| Days | Sound | Unclear | Damaged |\n| --- | ---: | ---: | ---: |")
    for label, intact in (("Intact", True), ("From the cut", False)):
        counts = Counter(x for hour, x in days.items() if (hour + DAY <= DAMAGE_HOUR) == intact)
        print(f"| {label} | {counts['sound']} | {counts['unclear']} | {counts['damaged']} |")
    onset = (f"{hour}: {x}" for hour, x in days.items() if -DAY < hour - DAMAGE_HOUR < 6 * DAY)
    print(f"\nThe days that begin at hour {', '.join(onset)}.")


if __name__ == "__main__":
    main() if trials.present() else print(trials.MISSING)
