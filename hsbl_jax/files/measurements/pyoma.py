"""Modes that were identified with pyOMA2."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.files.reading import listing
from hsbl_jax.identification.matching import Run, label_modes
from hsbl_jax.structure.matrices import numeric_array
from hsbl_jax.structure.modal_data import ModalData


def from_pyoma2(results: Any, sensors: Any, **given: Any) -> ModalData:
    """A survey from pyOMA2's results: one, or a list with one for each test.

    pyOMA2 drops the modes that it cannot match, so the tests' modes are paired again here, by
    frequency and shape. A mode that a test lacks is marked as not identified.

    Args:
        results: An algorithm on which `mpe` has run, or its `.result`, with `Fn` and `Phi`.
            Or a setup, or what `merge_results` returns, if it has only one algorithm.
        sensors: As for `ModalData`, in the order of pyOMA2's channels.
        given: Other arguments of `ModalData`, such as `channels`, `date` and `conditions`.
    """
    results = list(results) if isinstance(results, Sequence) else [results]
    results = [_unwrapped(result) for result in results]
    runs = [_run(result, number) for number, result in enumerate(results, 1)]
    if len({run.shapes.shape[1] for run in runs}) != 1:
        raise InputError(
            "results must hold at least one result, and all on the same channels. Merge roving "
            "setups in pyOMA2 first, with MultiSetup_PoSER or MultiSetup_PreGER."
        )
    estimates = label_modes(runs)
    hz = np.full((len(runs), int(estimates[-1].mode)), np.nan)
    shapes = np.full((*hz.shape, runs[0].shapes.shape[1]), np.nan, complex)
    for estimate in estimates:
        place = int(estimate.test) - 1, int(estimate.mode) - 1
        hz[place], shapes[place] = estimate.frequency_hz, estimate.shape
    std = np.array(getattr(results[0], "Fn_std", None), float)
    if len(runs) == 1 and std.shape == hz[0].shape and (std > 0).all():
        order = np.argsort(runs[0].frequencies_hz, kind="stable")
        given.setdefault("frequency_std_hz", std[order])
    return ModalData(hz, shapes, sensors, identified=~np.isnan(hz), **given)


def _unwrapped(given: Any) -> Any:
    """The result inside an algorithm, a setup, or a dict with an entry for each algorithm."""
    try:
        given = getattr(given, "result", getattr(given, "algorithms", given))
    except ValueError:  # MultiSetup_PoSER's answer until then
        raise InputError("The setups are not merged. Pass what merge_results() returns.") from None
    if not isinstance(given, Mapping):
        return given
    if "Fn" in given or not given:
        return SimpleNamespace(**{str(key): value for key, value in given.items()})
    if len(given) > 1:
        raise InputError(
            f"The dict holds the results of {listing(given)}. Several algorithms on the same "
            f"data are no repeated tests, so pass one entry, such as [{next(iter(given))!r}]."
        )
    return _unwrapped(*given.values())


def _run(result: Any, number: int) -> Run:
    if getattr(result, "Fn", None) is None or getattr(result, "Phi", None) is None:
        raise InputError(
            f"Result {number} has no Fn and Phi. Pass a pyOMA2 algorithm, or its result, after "
            "both run and mpe."
        )
    hz = numeric_array(result.Fn, "Fn").real.ravel()
    shapes = np.atleast_2d(numeric_array(result.Phi, "Phi").T)
    found = hz > 0
    if shapes.ndim != 2 or len(shapes) != len(hz) or not found.any():
        raise InputError(
            f"Result {number} has {found.sum()} frequencies and a Phi of shape "
            f"{np.shape(result.Phi)}. Phi must be (channel, mode), with at least one mode."
        )
    return Run(hz[found], shapes[found])
