"""Numbers, units and dates."""

from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hsbl_jax.files.tables.cells import POINT, find_marks, is_number, parse_number, parse_quantity
from hsbl_jax.files.tables.dates import date_order, parse_date
from hsbl_jax.files.tables.units import parse_unit, split_unit


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1.5D+03", 1500),
        ("1.2345-103", 1.2345e-103),
        ("−0,5", -0.5),
        ("1.234,5", 1234.5),
        ("1,234.5", 1234.5),
        ("1\xa0234,5", 1234.5),
        ("1,234,567", 1234567),
        ("(1-2e-3j)", 1 - 0.002j),
        ("0,5 + 1,25i", 0.5 + 1.25j),
        ("-2e-3i", -0.002j),
        ("0.8+-0.01i", 0.8 - 0.01j),
        ("-0.8 + -1e-2*I", -0.8 - 0.01j),
        ("0.8 - 0.01j", 0.8 - 0.01j),
        ("(0.80)", -0.8),
        ("(1,234.50)", -1234.5),
        ("0,80-", -0.8),
    ],
)
def test_spellings_of_a_number(cell, value):
    assert parse_number(cell) == value


@pytest.mark.parametrize("cell", ["1_0", "1.2.3", "5%", "1-2", "2 Hz", "1,234", "inf", "hi"])
def test_what_is_not_surely_a_number_is_refused(cell):
    with pytest.raises(ValueError, match=r"not a number|may be"):
        parse_number(cell)


@given(st.complex_numbers(allow_nan=False, allow_infinity=False))
def test_any_complex_number_is_read_back(value):
    assert parse_number(str(value)) == value


@pytest.mark.parametrize("cell", ["NaN+NaNi", "(nan+nanj)", "#N/A", "–"])
def test_spellings_of_no_value(cell):
    assert np.isnan(parse_number(cell))


def test_other_cells_show_what_a_mark_means():
    assert parse_number("1.600", find_marks(["1.600", "3.400.000"], ".")) == 1600
    assert parse_number("1,600", find_marks(["1,600", "3,400.5"], ".")) == 1600
    assert parse_number("1,600", find_marks(["1,600", "2,19 Hz"], ".")) == 1.6


@pytest.mark.parametrize(
    ("cell", "value"),
    [("2.19 Hz", 2.19), ("2190mHz", 2.19), ("0.3%", 0.003), ("68 °F", 20), ("(2.0) g", -19.6133)],
)
def test_a_unit_in_a_cell(cell, value):
    number, unit = parse_quantity(cell, POINT)
    assert unit.to_base(number) == pytest.approx(value)


def test_names_that_begin_with_a_digit_are_no_numbers():
    assert not any(map(is_number, ["3F", "2N", "101+X", "1st", "2 north"]))


@pytest.mark.parametrize(
    ("heading", "name", "factor"),
    [
        ("a (m/s²)", "a", 1),
        ("a [mm s^-2]", "a", 1e-3),
        ("Acc(1) [G]", "Acc(1)", 9.80665),
        ("roof_mg", "roof", 9.80665e-3),
        ("roof in Gal", "roof", 0.01),
        ("f/kHz", "f", 1e3),
        ("omega_rad_s", "omega", 1 / (2 * np.pi)),
        ("std%", "std", 0.01),
        ("Acc(1)", "Acc(1)", None),
        ("pier_n", "pier_n", None),
        ("deck (north)", "deck (north)", None),
    ],
)
def test_a_unit_in_a_heading(heading, name, factor):
    bare, unit = split_unit(heading)
    assert (bare, unit and unit.factor) == (name, pytest.approx(factor))


def test_why_pint_is_not_used():
    pint = pytest.importorskip("pint")
    registry = pint.UnitRegistry()
    for name in ("g", "mg", "G", "gal"):
        assert parse_unit(name).kind == "acceleration"
        assert not registry(name).check("[acceleration]")
    assert registry("rad/s").m_as("Hz") == 1 != parse_unit("rad/s").factor
    for name in ("in/s^2", "ft/s**2", "Gal", "µm/s²"):  # where it is right, the two agree
        assert parse_unit(name).factor == pytest.approx(registry(name).m_as("m/s^2"))


@pytest.mark.parametrize(
    "cell",
    [
        *("2026-01-31T09:00Z", "2026/1/31 9:00", "31.01.2026 09:00", "1/31/2026 9:00 AM"),
        *("1/31/26 9:00", "31-Jan-2026 09:00:00", "Saturday, January 31st, 2026 9:00 a.m."),
        *("46053.375", "46053,375", "1769850000", "1769850000000", "20260131T0900"),
        *("2026-01-31 10:00:00 UTC+01:00", "31. 1. 2026 9:00:00,0", "2026年1月31日 9:00"),
    ],
)
def test_spellings_of_a_date(cell):
    assert parse_date(cell) == datetime(2026, 1, 31, 9, tzinfo=UTC)


@pytest.mark.parametrize("cell", ["01/02/2026", "2026", "12", "2026-02-30", "2026013112", "9:00"])
def test_what_is_not_surely_a_date_is_refused(cell):
    with pytest.raises(ValueError, match=r"not a date|may be"):
        parse_date(cell)


def test_other_dates_show_the_order():
    assert date_order(["01/02/2026", "13/02/2026"]) == "dmy"
    assert date_order(["1/2/26 9:00", "2/13/26 9:00"]) == "mdy"
    assert date_order(["26/01/30", "26/01/31", "26/02/01"]) == "ymd"
    assert parse_date("2026-01-31 24:00:00") == datetime(2026, 2, 1, tzinfo=UTC)
