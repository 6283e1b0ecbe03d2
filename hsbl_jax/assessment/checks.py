"""Warnings for when an answer should not be trusted."""

from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import chdtrc

from hsbl_jax.collapsed.prepare import Monitoring
from hsbl_jax.collapsed.search.explanations import core_covariance, linearise, usual_levels
from hsbl_jax.collapsed.setup import shared_channels
from hsbl_jax.kernels.convergence import Draws
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.pairing import ModeFit, pairing_cost
from hsbl_jax.structure.survey import summarise

LARGE_MODEL_ERROR = 0.1
LARGE_MISFIT = 0.08  # of a frequency, by K(θ) alone
DISTRUST = ", so do not trust the probabilities"
UNEXPLAINED_BELOW = 1e-3  # the predictive p-value


def large_model_error(draws: Draws, before: ModalData, plain: ModeFit | None = None) -> list[str]:
    error = float(np.median(draws["model_error"]))
    misfit = 0.0 if plain is None else np.abs(plain.hz / summarise(before, None).hz - 1).max()
    if error < LARGE_MODEL_ERROR and misfit < LARGE_MISFIT:
        return []
    alone = f", and without it a frequency is {misfit:.0%} off" if misfit > 0.01 else ""
    return [
        f"The model error is large: about {error:.0%} of the stiffness{alone}. The model's form "
        "does not match the structure, so its stiffness factors say little about real members."
    ]


def poor_fit(before: ModalData, fit: ModeFit) -> list[str]:
    survey = summarise(before, None)
    off = np.abs(fit.hz / survey.hz - 1)
    noise = np.sqrt(survey.frequency_noise.variance / survey.frequency_count) / 2
    return [
        f"The calibrated model does not reproduce mode {mode + 1} of the baseline, at "
        f"{survey.hz[mode]:.4g} Hz: it is {off[mode]:.1%} off"
        + (f", with a MAC of {fit.mac[mode]:.2f}" if before.channels else "")
        + ". Check the sensors' places and signs, or leave out a mode that the model cannot have."
        for mode in np.flatnonzero((off > 0.04 + 3 * noise) | (fit.mac < 0.8))
    ]


def outside_range(before: ModalData, after: ModalData) -> list[str]:
    warnings = []
    trend = summarise(before, None).trend
    for name, known in before.conditions.items():
        learned = trend is not None and name in trend.names
        if name not in after.conditions:
            if learned:
                warnings.append(f"The survey has no {name}, so its effect could not be removed.")
        elif not known.min() <= (value := after.conditions[name].mean()) <= known.max():
            cause = "its effect is extrapolated" if learned else "too few tests show its effect"
            warnings.append(
                f"The {name} of {value:.4g} lies outside the baseline's range, {known.min():.4g} "
                f"to {known.max():.4g}: {cause}, and may be taken for damage."
            )
    for name in sorted(after.conditions.keys() - before.conditions.keys()):
        warnings.append(f"The baseline has no {name}, so the survey's was not used.")
    return warnings


def predictive_p_value(monitoring: Monitoring) -> tuple[float, np.ndarray]:
    """The chance that a sound survey misfits its best explanation as badly as this one does,
    and each mode's share of the misfit, lowest mode first."""
    problem, anchors = monitoring.comparison[:2]
    assert problem.after is not None
    used, outcomes = np.asarray(problem.after.used), []
    for found in monitoring.found[:3]:
        at = linearise(
            problem, anchors[found.anchor], found.change, usual_levels(problem, found.levels)
        )
        core = list(found.core)
        # The sizes were fitted under looser errors, so let them settle under these.
        slope = (at.local.linear - at.local.precision @ found.change)[core]
        squares = (at.surprise**2).sum() - slope @ core_covariance(at, core) @ slope
        p_value = chdtrc(max(used.sum() - len(core), 1), max(squares, 0))
        outcomes.append((float(np.nan_to_num(p_value)), (at.surprise**2).sum(1) / used.sum(1)))
    return max(outcomes, key=lambda outcome: outcome[0])


def unexplained(
    monitoring: Monitoring | None, before: ModalData | None, after: ModalData
) -> list[str]:
    """A warning if no set of substructures explains the survey, with the likely culprit."""
    p_value, misfit = (1.0, None) if monitoring is None else predictive_p_value(monitoring)
    cure, fault = (0.0, "") if before is None else wiring_fault(before, after)
    # Loose sensor errors can swallow a fault of wiring, so a clear one is named whatever the fit.
    if cure > (0.4 if p_value < UNEXPLAINED_BELOW else 0.6):
        culprit = f"{fault} Correct it, and assess again."
    elif misfit is not None and p_value < UNEXPLAINED_BELOW:
        hz = summarise(after, before).hz
        mode = np.argsort(hz)[np.nan_to_num(misfit).argmax()]
        culprit = (
            f"Mode {mode + 1}, at {hz[mode]:.4g} Hz, fits worst. Look for a faulty sensor, a "
            "misidentified mode, a change of mass, or damage outside every substructure."
        )
    else:
        return []
    return [f"No set of substructures explains this survey{DISTRUST}. {culprit}"]


def wiring_fault(before: ModalData, after: ModalData) -> tuple[float, str]:
    """The one fault of the channels that best restores the baseline's shapes, and the share of
    their change that it accounts for. This needs no model."""
    old_channels, new_channels, signs = shared_channels(before, after)
    if len(new_channels) < 2:
        return 0.0, ""
    old, new = summarise(before, None), summarise(after, before)
    reference, shapes = old.shapes[:, old_channels] * signs, new.shapes[:, new_channels]
    known, seen = old.shape_count[:, old_channels] > 0, new.shape_count[:, new_channels] > 0
    gap = new.log_eigenvalue[:, None] - old.log_eigenvalue

    def change(shapes: np.ndarray) -> float:
        lengths = (shapes**2 @ known.T) * (seen @ reference.T**2)
        mac = np.where(lengths > 0, (shapes @ reference.T) ** 2 / np.maximum(lengths, 1e-300), 1)
        return float((1 - mac)[linear_sum_assignment(pairing_cost(gap, mac))].sum())

    names = [repr(after.channels[channel]) for channel in new_channels]
    index = np.arange(len(names))
    # Swaps are tried among the channels that changed most, since there are very many pairs.
    healed = np.array([change(np.where(index == c, -shapes, shapes)) for c in index])
    faults = [
        (left, f"Channel {name} looks turned round.")
        for left, name in zip(healed, names, strict=True)
    ]
    rows, columns = linear_sum_assignment(gap**2)
    sign = np.sign((shapes[rows] * reference[columns]).sum(1, keepdims=True))
    moved = ((sign * shapes[rows] - reference[columns]) ** 2 * seen[rows] * known[columns]).sum(0)
    for first, second in combinations(np.sort(np.argsort(-moved)[:24]), 2):
        swap = np.where(index == first, second, np.where(index == second, first, index))
        faults.append(
            (change(shapes[:, swap]), f"Channels {names[first]} and {names[second]} look swapped.")
        )
    for channel in index[np.abs(shapes).max(0) < 0.1 * np.abs(reference).max(0)]:
        rest = shapes.copy()
        rest[rows, channel] = sign[:, 0] * reference[columns, channel]
        faults.append((change(rest), f"Channel {names[channel]} looks dead."))
    left, fault = min(faults)
    noise = sum(
        (s.shape_noise.variance[:, None] / np.where(s.shape_count > 0, s.shape_count, np.inf)).sum()
        for s in (old, new)
    )
    whole = change(shapes)
    return (
        ((whole - left) / max(whole - noise, whole / 2), fault) if whole > 2 * noise else (0.0, "")
    )
