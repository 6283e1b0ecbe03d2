"""From draws of the loss to statements about the structure."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from hsbl_jax.assessment.text import chance, listing, percent

FLAG_ABOVE = 0.9
POSSIBLE_ABOVE = 0.5
LARGEST_GROUP = 4


def probable_sets(damaged: np.ndarray, names: Sequence[str]) -> list[tuple[tuple[str, ...], float]]:
    """Each set of (draw, substructure) flags that occurs, with its probability, best first."""
    counts = Counter(tuple(np.flatnonzero(row).tolist()) for row in damaged)
    return [
        (tuple(names[j] for j in members), n / len(damaged)) for members, n in counts.most_common()
    ]


def rival_groups(damaged: np.ndarray) -> list[list[int]]:
    """Groups that very likely hold damage, although no one member clearly does."""
    probability = damaged.mean(0)
    free = [
        int(j)
        for j in np.argsort(-probability, kind="stable")
        if 0.05 < probability[j] <= FLAG_ABOVE
    ]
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


def sentences(loss: np.ndarray, names: Sequence[str], threshold: float) -> list[str]:
    """The findings for (draw, substructure) losses, the surest first."""
    damaged = loss > threshold
    probability = damaged.mean(0)

    def size(values: np.ndarray) -> str:
        low, median, high = map(percent, np.quantile(values, [0.05, 0.5, 0.95]))
        return f"{median} of its stiffness (90% interval {low} to {high})"

    found = [
        f"Damage in {names[j]}, with probability {chance(probability[j])}: "
        f"it lost {size(loss[:, j])}."
        for j in np.flatnonzero(probability > FLAG_ABOVE).tolist()
    ]
    groups = rival_groups(damaged)
    for group in groups:
        either = damaged[:, group].any(1)
        found.append(
            f"Damage in {listing([names[j] for j in group], 'or')}, with probability "
            f"{chance(either.mean())}, but the data cannot tell which. The worst of them lost "
            f"{size(loss[either][:, group].max(1))}."
        )
    grouped = {j for group in groups for j in group}
    found += [
        f"Possible damage in {names[j]}, with probability {chance(probability[j])}."
        for j in np.flatnonzero(
            (probability > POSSIBLE_ABOVE) & (probability <= FLAG_ABOVE)
        ).tolist()
        if j not in grouped
    ]
    anywhere, counts = damaged.any(1).mean(), f"a loss above {100 * threshold:g}%"
    if found:
        return found
    if anywhere > POSSIBLE_ABOVE:
        return [
            f"The data cannot rule out damage, nor place it: "
            f"{counts} somewhere has probability {chance(anywhere)}."
        ]
    return [f"No damage was found: {counts} anywhere has probability {chance(anywhere)}."]
