"""An invented viaduct as a CalculiX deck: a curved concrete box on two wall piers (N, m, kg)."""

from itertools import pairwise, product

import numpy as np

SEGMENTS, SEGMENT, RADIUS = 14, 5.0, 110.0
PIERS, DEPTH, CLEARANCE = (4, 10), 2.0, 8.0
TOP = [(-5, 0), (-2.5, 0), (0, 0), (2.5, 0), (5, 0)]  # across the deck, and up
TROUGH = [(-2.5, 0), (-2, -DEPTH), (0, -DEPTH), (2, -DEPTH), (2.5, 0)]
SUBSTRUCTURES = ["DECK*", "PIER*"]


def point(along, across, up):
    angle = (along - SEGMENTS / 2) * SEGMENT / RADIUS
    x, y = (RADIUS + across) * np.sin(angle), (RADIUS + across) * np.cos(angle) - RADIUS
    return round(float(x), 6), round(float(y), 6), round(float(up), 6)


SENSORS = {
    f"{side}{n}": (point(along, across, 0), "z")
    for side, across in (("L", 2.4), ("R", -2.4))
    for n, along in enumerate((1.3, 2.7, 5.2, 6.4, 7.6, 8.8, 11.3, 12.7), 1)
} | {f"T{n}": (point(along, 0.3, 0), "y") for n, along in enumerate((2.7, 5.2, 8.8, 11.3), 1)}


def deck(fineness=1, factors=None, scatter=0.0):
    """`factors` scale the moduli of sets, and `scatter` is the log-sd of one more factor."""
    nodes, sets = {}, {}

    def panel(name, corners, counts):
        """Parabolic shells on a bilinear patch of (along, across, up)."""
        a, b, c, d = np.array(corners, float)
        steps = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]
        for start in product(*map(range, counts)):
            shares = (np.array(start) + np.array(steps) / 2) / counts
            places = [(1 - v) * (a + u * (b - a)) + v * (d + u * (c - d)) for u, v in shares]
            own = [nodes.setdefault(point(*x), len(nodes) + 1) for x in places]
            sets.setdefault(name, []).append(own)

    for n, (p, q) in product(range(SEGMENTS), [*pairwise(TOP), *pairwise(TROUGH)]):
        corners = [(n, *p), (n + 1, *p), (n + 1, *q), (n, *q)]
        panel(f"DECK{n + 1}", corners, (2 * fineness, fineness))
    for n, side in product((0, *PIERS, SEGMENTS), (-1, 1)):
        low = [(n, 0, -DEPTH), (n, 2 * side, -DEPTH)]
        panel("DIAPHRAGMS", [*low, (n, 2.5 * side, 0), (n, 0, 0)], (fineness, fineness))
        if n in PIERS:
            feet = [(n, y, z - CLEARANCE) for n, y, z in low[::-1]]
            panel(f"PIER{PIERS.index(n) + 1}", [*low, *feet], (fineness, 3 * fineness))
    lines = ["*NODE, NSET=NALL", *(f"{n}, {x}, {y}, {z}" for (x, y, z), n in nodes.items())]
    rng, count = np.random.default_rng(0), 0
    for name, elements in sets.items():
        lines.append(f"*ELEMENT, TYPE=S8R, ELSET={name}")
        lines += [", ".join(map(str, (n, *x))) for n, x in enumerate(elements, count + 1)]
        count += len(elements)
        modulus = 35e9 * (factors or {}).get(name, 1) * np.exp(scatter * rng.standard_normal())
        lines += [f"*MATERIAL, NAME={name}", "*ELASTIC", f"{modulus:.6e}, 0.2", "*DENSITY", "2500."]
        thickness = "0.3" if name.startswith("DECK") else "1.0"
        lines += [f"*SHELL SECTION, ELSET={name}, MATERIAL={name}", thickness]
    lines.append("*BOUNDARY")
    lines += [f"{n}, 1, 3" for (_, _, z), n in nodes.items() if z == -DEPTH - CLEARANCE]
    lines += [f"{nodes[point(n, y, -DEPTH)]}, 2, 3" for n in (0, SEGMENTS) for y in (-2, 2)]
    return "\n".join([*lines, "*STEP", "*FREQUENCY", "10", "*END STEP", ""])
