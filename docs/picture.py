"""python -m docs.picture makes docs/structure.png, from simulated surveys of an invented viaduct.

It runs the two commands of the README, and needs ccx, Chromium and the extra `test`.
"""

import csv
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from benchmarks.files import viaduct
from hsbl_jax.examples import simulate_survey
from hsbl_jax.files import from_calculix

COMMANDS = (
    "import viaduct.inp --output study --substructures DECK* PIER* "
    "--sensors sensors.csv --before before.csv --after after.csv",
    "assess study/study.toml --report",
)


def write_table(path, header, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])


def write_inputs(folder):
    (folder / "viaduct.inp").write_text(viaduct.deck())
    places = [[name, *point, axis] for name, (point, axis) in viaduct.SENSORS.items()]
    write_table(folder / "sensors.csv", ["name", "x", "y", "z", "direction"], places)
    (folder / "built.inp").write_text(viaduct.deck(scatter=0.05))
    built = from_calculix(folder / "built.inp", viaduct.SUBSTRUCTURES)
    sensors = built.sensors(viaduct.SENSORS)
    for seed, (name, loss) in enumerate({"before": None, "after": {"DECK7": 0.25}}.items()):
        data = simulate_survey(built.model, sensors, 8, loss=loss, seed=seed)
        rows = [
            [test + 1, mode + 1, hz, *data.shapes[test, mode]]
            for test, frequencies in enumerate(data.frequencies_hz)
            for mode, hz in enumerate(frequencies)
        ]
        write_table(
            folder / f"{name}.csv", ["test", "mode", "frequency_hz", *viaduct.SENSORS], rows
        )


def photograph(report, picture):
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 800, "height": 1200}, device_scale_factor=1.5)
        page.goto(report.as_uri())
        page.wait_for_selector("#structure[data-ready]")
        box = page.locator("#view").bounding_box()
        page.mouse.move(box["x"] + 0.46 * box["width"], box["y"] + 0.45 * box["height"], steps=5)
        page.wait_for_timeout(2000)
        key = page.locator(".for-field").bounding_box()
        clip = {"x": 0, "y": 0, "width": 800, "height": key["y"] + key["height"] + 10}
        page.screenshot(path=picture, clip=clip)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(Path(scratch))
        for command in COMMANDS:
            subprocess.run(
                [sys.executable, "-m", "hsbl_jax", *command.split()], cwd=scratch, check=True
            )
        photograph(Path(scratch, "report.html"), Path(__file__).with_name("structure.png"))
