"""The plots, from made-up draws."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from matplotlib.text import Text

from hsbl_jax import InputError, ModalData
from hsbl_jax.report.figure import render
from hsbl_jax.report.plots import plot_loss, plot_modes, plot_pairs, plot_probability
from hsbl_jax.report.timeline import plot_timeline, recent_surveys
from hsbl_jax.structure.pairing import ModeFit
from hsbl_jax.structure.survey import summarise
from hsbl_jax.tracking.state import Record

# A layout that collapses for want of room only warns.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAMES = ("_pier $x^$", "$\\nonsense$", "deck")


def rival_losses(count):
    """Either the first or the last substructure lost about 20%."""
    rng = np.random.default_rng(0)
    loss, first = np.zeros((4, 100, count)), rng.random((4, 100)) < 0.6
    loss[..., 0], loss[..., -1] = rng.normal(0.2, 0.01, (2, 4, 100)) * [first, ~first]
    return loss


def made_up_modes(modes, channels, names=None):
    hz = 2.0 * np.arange(1, modes + 1)
    shapes = np.sin(np.outer(hz, np.arange(1, channels + 1)) / 5)
    data = ModalData(hz, shapes if channels else None, range(channels), channels=names)
    shapes = data.shapes[0] if channels else shapes
    return summarise(data), ModeFit(np.arange(modes) + 1, 1.01 * hz, np.ones(modes), shapes)


def made_up_history(surveys, count, dated=True):
    """The last substructure is damaged halfway, and the second survey is broken."""
    history = []
    for n in range(surveys):
        hit = (np.arange(count) == count - 1) * float(n >= surveys // 2)
        date = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(hours=9 * n) if dated else None
        reason = "It is <b>empty</b>." if n == 1 else None
        history.append(Record(f"s{n}", date, reason, hit, 0.2 * hit, 0.18 * hit, 0.22 * hit))
    return history


def texts(figure):
    assert figure._repr_png_().startswith(b"\x89PNG")
    return {text.get_text() for text in figure.findobj(Text) if text.get_visible()}


@pytest.mark.parametrize(
    "plot",
    [
        lambda: plot_probability(rival_losses(3), NAMES),
        lambda: plot_loss(rival_losses(3), NAMES, np.array([0.1, 1, 0.05])),
        lambda: plot_pairs(rival_losses(3), NAMES, None, "loss"),
        lambda: plot_modes(*made_up_modes(2, 3, NAMES)),
        lambda: plot_timeline(made_up_history(6, 3), NAMES),
    ],
)
def test_names_stay_text(plot):
    assert set(NAMES) <= texts(plot())


def test_of_many_substructures_the_damaged_ones_are_named():
    names, loss = [f"{'long name ' * 9}{j}" for j in range(200)], rival_losses(200)
    timeline = plot_timeline(made_up_history(100, 200), names)
    for figure in (plot_probability(loss, names), plot_loss(loss, names, None), timeline):
        assert any(text.endswith("name 199") for text in texts(figure))
        assert figure.get_figheight() < 10


def test_a_curve_is_the_share_of_larger_losses():
    loss = rival_losses(3)
    fractions, curve = plot_probability(loss, NAMES).axes[0].lines[0].get_data()
    assert curve == pytest.approx([(loss[..., 0] > f).mean() for f in fractions])


def test_the_least_that_can_be_plotted():
    intact = np.zeros((1, 4, 1))
    texts(plot_probability(intact, ["a"]))
    texts(plot_loss(intact, ["a"], np.ones(1)))
    texts(plot_pairs(intact + 1, ["a"], None, "stiffness"))
    texts(plot_timeline(made_up_history(1, 1), ["a"]))
    assert "Survey, in order" in texts(plot_timeline(made_up_history(3, 1, dated=False), ["a"]))
    assert len(plot_modes(*made_up_modes(3, 0)).axes) == 1
    with pytest.raises(InputError, match="No survey"):
        plot_timeline([], ["a"])


def test_pairs_are_chosen_by_name():
    assert len(plot_pairs(rival_losses(3), NAMES, ["deck", NAMES[0]], "loss").axes) == 3
    with pytest.raises(InputError, match="Did you mean 'deck'"):
        plot_pairs(rival_losses(3), NAMES, ["dek"], "loss")


def test_equal_figures_give_equal_bytes_in_any_script():
    first, second = (render(plot_loss(rival_losses(2), ["桥墩", "b"]), "svg") for _ in range(2))
    assert first == second
    assert "桥墩".encode() in first


def test_the_table_of_surveys():
    _, rows = recent_surveys(made_up_history(4, 3), NAMES)
    assert [row[2] for row in rows] == ["-", "(set aside)", "deck", "deck"]
