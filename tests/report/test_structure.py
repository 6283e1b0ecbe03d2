"""The picture of the structure, from made-up draws."""

import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.collections import PolyCollection

from hsbl_jax import Assessment, InputError, ModalData, StructuralModel
from hsbl_jax.examples import benchmark_frame, los_alamos, shear_building
from hsbl_jax.files import sensor_rows
from hsbl_jax.files.geometry.shapes import SHAPES
from hsbl_jax.kernels.convergence import Convergence
from hsbl_jax.report.figure import render
from hsbl_jax.report.page import Source, assessment_page
from hsbl_jax.report.scene import RAMP, Scene
from hsbl_jax.report.vtk import write_vtk
from hsbl_jax.structure.geometry import NODE_COUNTS, Element, Geometry
from hsbl_jax.structure.pairing import compare_modes
from hsbl_jax.structure.survey import summarise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MARKUP = '</script><img src=x onerror="alert(1)"> $x^$'


def made_up(model, damaged, rows=None):
    """One part surely lost 30%. The survey holds the model's own modes."""
    loss, fit = np.zeros((4, 50, len(model.names))), None
    loss[..., model.names.index(damaged)] = 0.3
    if rows is not None:
        hz, shapes = model.modes(2)
        survey = summarise(ModalData(hz, -shapes @ rows.T, rows))
        fit = survey, compare_modes(model, survey)
    settled = Convergence.independent(loss)
    return Assessment(
        "collapsed", model.names, [], True, {"loss": loss}, settled, baseline_fit=fit, model=model
    )


@pytest.fixture(scope="module")
def wall():
    """Three panels of a plane wall, one above the other, with y up. The middle one is damaged."""
    stick = shear_building([3, 2, 1], [900, 800, 700], ["low", MARKUP, "top"])
    nodes = {2 * n + side + 1: (2.0 * side, n) for n in range(4) for side in (0, 1)}
    panels = [Element("quad", 2 * n + np.array([1, 2, 4, 3]), x) for n, x in enumerate(stick.names)]
    motion = sp.csr_array(np.kron(np.eye(4, 3, -1), np.tile(np.eye(6, 1), (2, 1))))
    model = stick.described(geometry=Geometry.of(nodes, panels, motion))
    return made_up(model, MARKUP, sensor_rows(model, {"A": (4, "x"), "B": ((2, 2.5), "-x")}))


@pytest.mark.parametrize(("colour", "label"), [("probability", ">99%"), ("loss", "30%")])
def test_the_damaged_part_is_dark_and_named(wall, colour, label):
    figure = wall.plot_structure(colour)
    axes = figure.axes[0]
    (drawing,) = (x for x in axes.collections if isinstance(x, PolyCollection))
    heights = [path.vertices[:4, 1].mean() for path in drawing.get_paths()]
    colours = drawing.get_facecolor()[np.argsort(heights), :3]
    assert colours == pytest.approx(0.93 * RAMP[[0, -1, 0], :3], abs=0.02)
    assert [x.get_text()[-len(label) :] for x in axes.texts] == [label]
    assert axes.lines[0].get_xydata()[:, 1] == pytest.approx([1, 2.5])  # the sensors
    assert render(figure, "png").startswith(b"\x89PNG")


def test_the_colours_darken_steadily_so_that_no_hue_is_needed():
    assert (np.diff(RAMP[:, :3] ** 2.2 @ [0.2126, 0.7152, 0.0722]) < -0.01).all()


def test_a_mode_that_the_model_shares_lies_on_it(wall):
    scene = Scene.of(wall)
    for mode in scene.modes():
        modelled, measured = scene.sensors_in(mode)
        assert measured == pytest.approx(modelled)
        assert measured[0] == pytest.approx((scene.points + mode.motion)[3])
        assert mode.title.endswith("MAC 1.000")


def test_what_cannot_be_drawn_is_said(wall):
    bare = StructuralModel(wall.model.mass, wall.model.substructures)
    with pytest.raises(InputError, match="no geometry"):
        replace(wall, model=bare).plot_structure()
    with pytest.raises(InputError, match="Did you mean 'loss'"):
        wall.plot_structure("los")
    spring = Geometry.of({1: [0], 2: [0]}, [Element("line", (1, 2), "low")])
    figure = replace(wall, model=bare.described(geometry=spring)).plot_structure()
    assert "Not drawn: </script>" in figure.axes[1].get_xlabel()
    assert b"<svg" in render(figure, "svg")


def test_a_survey_with_no_shapes_still_has_its_picture():
    result = replace(
        made_up(los_alamos.model(), "storey 2"), survey=summarise(los_alamos.survey(7))
    )
    page = assessment_page(result, 0.02, Source("", 0, {}))
    assert page.index('id="structure"') < page.index('id="losses"')
    assert "<option>Mode 3: 62.2 Hz, model 71.61 Hz</option>" in page


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_vtk_holds_each_elements_figures(tmp_path, suffix):
    meshio = pytest.importorskip("meshio")
    model = benchmark_frame()
    result = made_up(model, "storey 2 -y", np.eye(120)[:12])
    write_vtk(tmp_path / f"a{suffix}", result, 0.02)
    mesh = meshio.read(tmp_path / f"a{suffix}")
    damaged = mesh.cell_data["probability"][0].ravel() > 0.9
    assert mesh.points[mesh.cells[0].data[damaged]].mean((0, 1)) == pytest.approx([0, -1.25, 1.35])
    assert mesh.cell_data["median_loss"][0][damaged] == pytest.approx(0.3)
    assert set(mesh.cell_data["substructure"][0][damaged].ravel()) == {
        model.names.index("storey 2 -y") + 1
    }
    sway = model.geometry.translations(model.modes(1)[1][0]).ravel()
    assert abs(np.corrcoef(mesh.point_data["mode_1"].ravel(), sway)[0, 1]) == pytest.approx(1)


def test_every_kind_of_element_is_drawn_and_written(tmp_path):
    meshio = pytest.importorskip("meshio")
    nodes, elements = {}, []
    for place, kind in enumerate(NODE_COUNTS):
        points = SHAPES[kind].nodes if kind in SHAPES else np.zeros((1, 1))
        first = len(nodes)
        nodes |= dict(enumerate(points @ np.eye(3)[: points.shape[1]] + (2 * place, 0, 0), first))
        elements.append(Element(kind, range(first, len(nodes)), "storey 1"))
    model = shear_building([1], [1]).described(geometry=Geometry.of(nodes, elements))
    result = made_up(model, "storey 1")
    scene = Scene.of(result)
    assert (len(scene.faces), len(scene.members), len(scene.dots)) == (5 + 2 * (4 + 5 + 6), 4, 1)
    assert render(result.plot_structure(), "png")
    write_vtk(tmp_path / "a.vtu", result, 0.02)
    assert sum(map(len, meshio.read(tmp_path / "a.vtu").cells)) == len(elements)


def test_assessing_loads_no_plotting_library():
    code = (
        "import sys, hsbl_jax.commands.assess, hsbl_jax.files, hsbl_jax.examples;"
        "print({'matplotlib', 'plotly', 'meshio', 'openseespy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_view_in_a_browser(wall, tmp_path):
    driver = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not on the PATH")
    path = tmp_path / "report.html"
    path.write_text(assessment_page(wall, 0.02, Source("Wall", 0, {})), "utf-8")
    with driver.sync_playwright() as running:
        browser = running.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        page, faults = browser.new_page(viewport={"width": 380, "height": 900}, offline=True), []
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("request", lambda x: x.url.startswith(("data:", "file:")) or faults.append(x.url))
        page.goto(path.as_uri())
        page.wait_for_selector("#structure[data-ready]")
        view, still = page.locator("#view"), page.locator(".still img")
        assert view.is_visible()
        assert not still.is_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 380

        assert page.locator(".annotation-text").text_content() == MARKUP[:40]
        box = view.bounding_box()
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        for rise, name in ((0, MARKUP), (0.25, "top"), (-0.25, "low")):
            page.mouse.move(x + 9, y - rise * box["height"], steps=3)
            page.locator("#view-tip:visible", has_text=name).wait_for()
        assert "P(loss > 2%): <0.01" in page.inner_text("#view-tip")

        def eye():
            return page.evaluate("document.getElementById('view').layout.scene.camera.eye")

        first = eye()
        page.mouse.down()
        page.mouse.move(x + 90, y, steps=4)
        page.mouse.up()
        assert eye() != pytest.approx(first, abs=0.1)

        page.select_option("#view-choice", index=3)
        page.locator(".for-mode:visible").wait_for()
        assert "Sensor B, measured" in page.evaluate(
            "document.getElementById('view').data.flatMap(trace => trace.customdata)"
        )
        page.emulate_media(media="print")
        assert still.is_visible()
        assert not view.is_visible()
        assert faults == []

        plain = browser.new_page(java_script_enabled=False, offline=True)
        plain.goto(path.as_uri())
        assert plain.locator(".still img").is_visible()
