"""The HTML report, from made-up draws."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import matplotlib
import numpy as np
import pytest

from hsbl_jax import Assessment, __version__
from hsbl_jax.kernels.convergence import Convergence
from hsbl_jax.report.page import Source, assessment_page
from tests.report.test_plots import made_up_history, made_up_modes, rival_losses

MARKUP = '<img src=x onerror="alert(1)"> {{ 7*7 }}'
NAMES = (MARKUP, "W" * 90, "桥墩 $x^$")
SOURCE = Source(f"</title>{MARKUP}", 17, {f"{MARKUP}.csv": "ab" * 32}, [MARKUP])

# The report allows no script, so a page around it takes the measurements.
PROBE = """<!DOCTYPE html><iframe width="360" src="report.html"></iframe>
<iframe width="1200" src="report.html"></iframe><script>
onload = () => document.body.textContent = JSON.stringify([frames[0], frames[1]].map(view => ({
    overflow: view.document.documentElement.scrollWidth - view.innerWidth,
    images: [...view.document.images].map(image => image.naturalWidth > 0),
    requests: view.performance.getEntriesByType("resource").length,
    finding: view.document.querySelector("#finding").innerText,
})))</script>"""


@pytest.fixture(scope="module")
def result():
    loss = rival_losses(3)
    draws = {"loss": loss, "added_mass": np.full((4, 100, 1), 0.5)}
    settled, fit = Convergence.independent(loss), made_up_modes(3, 3, NAMES)
    return Assessment(
        "collapsed", NAMES, ["Mode 2 <misfits>."], True, draws, settled, ("snow",), fit
    )


@pytest.fixture(scope="module")
def page(result):
    return assessment_page(result, 0.05, SOURCE, made_up_history(20, 3))


def test_the_parts_come_in_order(page):
    parts = [
        *("the data cannot tell which", "Mode 2 &lt;misfits&gt;.", "P(loss &gt; 5%)", "Timeline"),
        *("Survey s1 was set aside", "Rival explanations", "<bdi>snow", "Damage curves"),
        *("Fit of the modes", "R-hat", "ab" * 32, "Seed 17", f"hsbl_jax {__version__}"),
    ]
    places = [page.index(part) for part in parts]
    assert places == sorted(places)


def test_names_stay_text_and_nothing_is_fetched(page):
    assert not re.search("<img src=x|<b>|<script|@import|url\\(", page)
    assert page.count("</title>") == 1
    assert all(x.startswith("data:") for x in re.findall('(?:src|href)="([^"]*)', page))


def test_a_doubtful_result_of_the_paper_with_no_baseline(result):
    doubtful = replace(result, method="gaussian", converged=False, mass_names=(), baseline_fit=None)
    with matplotlib.rc_context({"text.usetex": True}):
        page = assessment_page(doubtful, 0.02, SOURCE)
    assert all(x in page for x in ("did not converge", "overconfident", "No model was fitted"))
    assert "Timeline" not in page


def test_in_a_browser(page, tmp_path, monkeypatch):
    browsers = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if (chromium := next(filter(None, browsers), None)) is None:
        pytest.skip("Chromium is not on the PATH")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "report.html").write_text(page, "utf-8")
    (tmp_path / "probe.html").write_text(PROBE)
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}"),
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    command = [chromium, *flags, "--dump-dom", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=300).stdout.decode()
    phone, desktop = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.S)[1]))
    for view in (phone, desktop):
        assert view["overflow"] <= 0
        assert view["images"] == [True] * 4
        assert view["requests"] == 0
        assert view["finding"].startswith("Verdict: damaged")
        assert f"Damage in {MARKUP} or 桥墩" in view["finding"]
