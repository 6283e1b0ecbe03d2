"""From draws of the loss to statements about the structure."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from hsbl_jax.core.interface import FLAG_ABOVE, Draws
from hsbl_jax.core.text import chance, listing, percent, some

POSSIBLE_ABOVE = 0.5
LARGEST_GROUP = 8
MOST_NAMED = 12  # flagged substructures that get a sentence each
NOTABLE_CHANGE = 0.02  # of all the stiffness


def probable_sets(damaged: np.ndarray, names: Sequence[str]) -> list[tuple[tuple[str, ...], float]]:
    """Each set of (draw, substructure) flags that occurs, with its probability, best first."""
    counts = Counter(tuple(np.flatnonzero(row).tolist()) for row in damaged)
    return [
        (tuple(names[j] for j in members), n / len(damaged)) for members, n in counts.most_common()
    ]


def rival_groups(damaged: np.ndarray, taken: set[int]) -> list[list[int]]:
    """Groups that very likely hold damage, although no one member clearly does."""
    probability = damaged.mean(0)
    order = np.argsort(-probability, kind="stable").tolist()
    free = [j for j in order if 0.03 < probability[j] <= FLAG_ABOVE and j not in taken]
    groups = []
    while free:
        group = [free.pop(0)]
        covered = damaged[:, group[0]]
        while covered.mean() <= FLAG_ABOVE and len(group) < LARGEST_GROUP:
            rest = {j: damaged[~covered, j].mean() for j in free if j not in group}
            # A rival takes over when the others are intact. A merely uncertain part does not.
            rivals = [j for j in rest if rest[j] > 1.2 * probability[j]]
            if not rivals:
                break
            group.append(max(rivals, key=rest.__getitem__))
            covered = covered | damaged[:, group[-1]]
        if covered.mean() > FLAG_ABOVE:
            groups.append(sorted(group))
            free = [j for j in free if j not in group]
    return groups


def _interval(values: np.ndarray) -> tuple[str, str]:
    low, median, high = map(percent, np.quantile(values, [0.05, 0.5, 0.95]))
    return median, f"(90% interval {low} to {high})"


def _size(values: np.ndarray) -> str:
    return "{} of its stiffness {}".format(*_interval(values))


def of_substructures(
    loss: np.ndarray, names: Sequence[str], groups: Mapping[str, Sequence[int]], threshold: float
) -> list[str]:
    """The findings for (draw, substructure) losses, the surest first."""
    damaged = loss > threshold
    probability = damaged.mean(0)
    flagged = np.flatnonzero(probability > FLAG_ABOVE).tolist()
    worst = sorted(flagged, key=lambda j: -np.median(loss[:, j]))
    found = [
        f"Damage in {names[j]}, with probability {chance(probability[j])}: "
        f"it lost {_size(loss[:, j])}."
        for j in sorted(worst[:MOST_NAMED])
    ]
    if rest := [names[j] for j in worst[MOST_NAMED:]]:
        found.append(f"Less damage in {some(rest)}, each with a probability above {FLAG_ABOVE}.")

    def open_question(where: str, members: Sequence[int], which: str) -> str:
        either = damaged[:, members].any(1)
        return (
            f"Damage in {where}, with probability {chance(either.mean())}, but the data cannot "
            f"tell which{which}. The worst of them lost {_size(loss[either][:, members].max(1))}."
        )

    named = set(flagged)
    for group, members in sorted(groups.items(), key=lambda item: len(item[1])):
        if named.isdisjoint(members) and damaged[:, members].any(1).mean() > FLAG_ABOVE:
            likeliest = sorted(members, key=lambda j: -probability[j])[:3]
            rivals = listing([f"{names[j]} ({chance(probability[j])})" for j in likeliest], "or")
            found.append(open_question(group, members, f" member: most likely {rivals}"))
            named.update(members)
    for members in rival_groups(damaged, named):
        found.append(open_question(listing([names[j] for j in members], "or"), members, ""))
        named.update(members)
    possible = [j for j in np.flatnonzero(probability > POSSIBLE_ABOVE).tolist() if j not in named]
    if len(possible) > MOST_NAMED:
        return [*found, f"Possible damage in {some([names[j] for j in possible])}."]
    return found + [
        f"Possible damage in {names[j]}, with probability {chance(probability[j])}."
        for j in possible
    ]


def of_widespread(draws: Draws, widespread: np.ndarray) -> list[str]:
    """Its size; or both readings of a change that all the stiffness shares."""
    loss, probability = draws["loss"], float(widespread.mean())
    if probability > FLAG_ABOVE:
        median, interval = _interval(loss[widespread].mean(-1))
        return [
            f"The damage is widespread, with probability {chance(probability)}: on average the "
            f"substructures lost {median} {interval}."
        ]
    if "weather" not in draws:
        return []
    even = np.where(widespread, np.median(np.log1p(-np.minimum(loss, 0.999)), -1), 0)
    fall = -np.expm1(draws["weather"] + even)
    if np.quantile(fall, 0.05) < NOTABLE_CHANGE / 2 or np.median(fall) < NOTABLE_CHANGE:
        return [f"The damage may be widespread, with probability {chance(probability)}."] * (
            probability > POSSIBLE_ABOVE
        )
    median, interval = _interval(fall)
    return [
        f"The whole structure is {median} softer {interval}. That is either weather, with "
        f"probability {chance(1 - probability)}, or an even loss everywhere, with probability "
        f"{chance(probability)}. If it stays so at the baseline's temperature, it is a loss."
    ]


def of_elsewhere(draws: Draws, hz: np.ndarray | None) -> list[str]:
    """With the modes that moved, where `hz` has those of the survey."""
    outside = draws.get("elsewhere", np.zeros(1)) > 0
    if outside.mean() <= POSSIBLE_ABOVE:
        return []
    signs = []
    if np.median(fixed := draws["fixed_loss"][outside]) > 0:
        signs.append(f"the fixed stiffness lost {percent(np.median(fixed))}")
    fall = -np.expm1(np.median(draws["mode_shift"][outside], 0) / 2)
    for mode in np.flatnonzero(fall > 0):
        where = "" if hz is None else f", at {hz[mode]:.4g} Hz,"
        signs.append(f"mode {mode + 1}{where} is {percent(fall[mode])} lower than they explain")
    return [
        f"{'Damage' if outside.mean() > FLAG_ABOVE else 'Possible damage'} outside every "
        f"substructure, with probability {chance(outside.mean())}{': ' * bool(signs)}"
        f"{listing(signs)}. Look at the supports and joints, and at any mass that was added."
    ]


def unplaced(chances: Mapping[str, float]) -> str:
    likeliest = sorted(chances, key=lambda place: -chances[place])[:4]
    places = listing([f"{place} ({chance(chances[place])})" for place in likeliest], "or")
    return f"The data cannot tell where. The likeliest places are {places}."
