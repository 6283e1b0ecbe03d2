"""Warnings for when an answer should not be trusted. They serve every method."""

from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import chdtrc

from hsbl_jax.core.interface import UNEXPLAINED_BELOW, Draws, Review
from hsbl_jax.structure.matching import (
    Shapes,
    agreement,
    close_modes,
    pairing_cost,
    shared_channels,
)
from hsbl_jax.structure.pairing import ModeFit
from hsbl_jax.structure.survey import Survey

LARGE_MODEL_ERROR = 0.1
LARGE_MISFIT = 0.08  # of a frequency, by K(θ) alone
DISTRUST = ", so do not trust the probabilities"
UNEXPLAINED = "No set of substructures explains this survey"


def large_model_error(draws: Draws, misfit: float = 0.0) -> list[str]:
    """`misfit` is that of the worst frequency without the fitted error."""
    if "model_error" not in draws:
        return []
    error = float(np.median(draws["model_error"]))
    if error < LARGE_MODEL_ERROR and misfit < LARGE_MISFIT:
        return []
    alone = f", and without it a frequency is {misfit:.0%} off" if misfit > 0.01 else ""
    return [
        f"The model error is large: about {error:.0%} of the stiffness{alone}. The model's form "
        "does not match the structure, so its stiffness factors say little about real members."
    ]


def poor_fit(survey: Survey, fit: ModeFit, set_aside: np.ndarray | None) -> list[str]:
    off = np.abs(fit.hz / survey.hz - 1)
    noise = np.sqrt(survey.frequency_noise.variance / survey.frequency_count) / 2
    poor = (off > 0.04 + 3 * noise) | (fit.mac < 0.8)
    return [
        f"The calibrated model does not reproduce mode {mode + 1} of the baseline, at "
        f"{survey.hz[mode]:.4g} Hz: it is {off[mode]:.1%} off"
        + (f", with a MAC of {fit.mac[mode]:.2f}" if survey.data.channels else "")
        + ". Check the sensors' places and signs, or leave out a mode that the model cannot have."
        for mode in np.flatnonzero(poor if set_aside is None else poor & ~set_aside)
    ]


def outside_range(
    before: Survey, after: Survey, seen: dict[str, np.ndarray] | None = None
) -> list[str]:
    """`seen` holds each condition's values, where more than the baseline's are known."""
    warnings = []
    for name, known in (before.data.conditions | (seen or {})).items():
        learned = name in before.followed
        if name not in after.conditions:
            if learned:
                warnings.append(f"The survey has no {name}, so its effect could not be removed.")
        elif not known.min() <= (value := after.conditions[name]) <= known.max():
            cause = "its effect is extrapolated" if learned else "too few tests show its effect"
            warnings.append(
                f"The {name} of {value:.4g} lies outside the baseline's range, {known.min():.4g} "
                f"to {known.max():.4g}: {cause}, so the answer is less sure."
            )
    for name in sorted(after.conditions.keys() - before.conditions.keys()):
        warnings.append(f"The baseline has no {name}, so the survey's was not used.")
    return warnings


def unused_channels(before: Survey, after: Survey) -> list[str]:
    """For a tracker, which pools its surveys on the baseline's channels."""
    known = np.atleast_1d(shared_channels(after.data, before.data).any(1))
    unused = [name for name, shared in zip(after.data.channels, known, strict=True) if not shared]
    return [f"The baseline has no channel at {', '.join(unused)}, so it was not used."] * bool(
        unused
    )


def unexplained(
    review: Review, before: Survey | None, after: Survey
) -> tuple[list[str], list[str]]:
    """What is wrong if nothing explains the survey: a fault of its wiring, or else a doubt."""
    cure, fault = (0.0, "") if before is None else wiring_fault(before, after)
    # Loose sensor errors can swallow a fault of wiring, so a clear one is named whatever the fit.
    if cure > (0.4 if review.explained is False else 0.6):
        return [f"{fault} Correct it, and assess again."], []
    if review.explained is False:
        return [], [
            f"Mode {review.worst_mode + 1}, at {after.hz[review.worst_mode]:.4g} Hz, fits worst. "
            "Look for a faulty sensor, a misidentified mode or a change of mass, and measure again."
        ]
    return [], []


def changed_modes(before: Survey, after: Survey) -> list[str]:
    """For a method that cannot tell whether it explains the survey: a doubt, unless the survey
    is the baseline again but for noise and a slight common change of the frequencies."""
    same = np.flatnonzero(after.counterpart >= 0)
    old = after.counterpart[same]
    variance = sum(
        (s.frequency_noise.variance / s.frequency_count)[modes]
        for s, modes in ((before, old), (after, same))
    )
    change = after.log_eigenvalue[same] - before.log_eigenvalue[old]
    covariance = np.diag(variance + 0.003**2) + 0.015**2
    p_value = chdtrc(max(len(same), 1), change @ np.linalg.solve(covariance, change))
    if p_value > 10 * UNEXPLAINED_BELOW and len(same) == len(before.hz):
        return []
    return [
        "The modes are not those of the baseline, and this method does not look for damage that is "
        "widespread or outside its substructures. Assess again with the default method."
    ]


def wiring_fault(before: Survey, after: Survey) -> tuple[float, str]:
    """The one fault of the channels that best restores the baseline's shapes, and the share of
    their change that it accounts for. This needs no model."""
    channels = shared_channels(before.data, after.data)
    shared = np.flatnonzero(channels.any(0))
    if len(shared) < 2:
        return 0.0, ""
    old, new = before.on(channels[:, shared]), after.on(np.eye(channels.shape[1])[:, shared])
    reference, shapes, known, seen = old.entries, new.entries, old.seen, new.seen
    gap = new.log_eigenvalue[:, None] - old.log_eigenvalue
    # Of two close modes, only their plane is a fact.
    plane = close_modes(old.log_eigenvalue)
    blended = plane.sum(1) > 1

    def change(shapes: np.ndarray) -> float:
        mac = agreement(Shapes(new.log_eigenvalue, shapes, seen), old)[0]
        mac = np.where(blended, np.minimum(mac @ plane, 1), mac)
        return float((1 - mac)[linear_sum_assignment(pairing_cost(gap, mac))].sum())

    noise = sum(
        (s.shape_noise.variance[:, None] / np.where(s.shape_count > 0, s.shape_count, np.inf)).sum()
        for s in (before, after)
    )
    # A fault of wiring changes the shapes grossly.
    if (whole := change(shapes)) < max(2 * noise, 1e-3):
        return 0.0, ""
    names = [repr(after.data.channels[channel]) for channel in shared]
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
    return (whole - left) / max(whole - noise, whole / 2), fault
