"""CalculiX decks. Each takes a factor on the moduli of its set WEAK."""

import re
import subprocess
from itertools import product

import numpy as np

from hsbl_jax.files.geometry.shapes import SHAPES

MODAL = "*STEP\n*FREQUENCY\n8\n*NODE PRINT, NSET=NALL, GLOBAL=YES\nU\n*END STEP\n"
KINDS = {
    **{"C3D8": "hexahedron", "C3D8I": "hexahedron", "C3D8R": "hexahedron"},
    **{"C3D20R": "hexahedron20", "C3D15": "wedge15", "C3D10": "tetra10", "CPS8": "quad8"},
    **{"S3": "triangle", "S6": "triangle6", "S4": "quad", "S4R": "quad", "S8R": "quad8"},
    **{"B31": "line", "B32R": "line3"},
}
# How a cell of the grid is cut into simplices: each one's first corner and edges.
_HALVES = [((0, 0, 0), np.eye(3)), ((1, 1, 0), np.diag([-1, -1, 1]))]
_SIXTHS = [
    ((0, 0, 0), np.cumsum(np.eye(3)[order], 0)[[0, 1, 2] if even else [1, 0, 2]])
    for first in range(3)
    for even, order in ((True, np.roll([0, 1, 2], first)), (False, np.roll([1, 0, 2], first)))
]


def material(name, factor=1.0):
    return f"*MATERIAL, NAME={name}\n*ELASTIC\n{factor * 30e9:.6e}, 0.2\n*DENSITY\n2500.\n"


def mesh(element):
    """A strip 6 by 1 by 0.4 along x, in the sets NEAR, WEAK and FAR, with its ends as node sets."""
    shape, numbers, lines, count = SHAPES[KINDS[element]], {}, [], 0
    size = shape.dimension
    pieces = {0: _HALVES[:1], 2: _HALVES, 3: _SIXTHS}[shape.simplex]
    reference = shape.nodes[[0, 2, 1]] if element == "B32R" else shape.nodes
    for i, j in product(range(6), range(1 + (size > 1))):
        lines.append(f"*ELEMENT, TYPE={element}, ELSET={('NEAR', 'WEAK', 'FAR')[i // 2]}")
        for corner, edges in pieces:
            points = (corner + reference @ edges[:size] + (i, j, 0)) * (1, 0.5, 0.4)
            count += 1
            own = [
                count,
                *(numbers.setdefault(tuple(x), len(numbers) + 1) for x in points.tolist()),
            ]
            lines += [", ".join(map(str, own[n : n + 11])) + "," for n in range(0, len(own), 11)]
    nodes = [f"{number}, {x}, {y}, {z}" for (x, y, z), number in numbers.items()]
    for name, end in (("ROOT", 0), ("TIP", 6)):
        lines += [f"*NSET, NSET={name}", *(str(n) for x, n in numbers.items() if x[0] == end)]
    return "\n".join(["*NODE, NSET=NALL", *nodes, *lines, "*ELSET, ELSET=ALL\nNEAR, WEAK, FAR\n"])


def strip(factor=1.0, element="S8R", more="", step=MODAL):
    """A cantilever. At the factor 1 its sets share one section, as in an engineer's deck."""
    section = {
        "C": "*SOLID SECTION, ELSET={}, MATERIAL={}\n" + "0.2\n" * (element == "CPS8"),
        "S": "*SHELL SECTION, ELSET={}, MATERIAL={}, OFFSET=0.2\n0.2\n",
        "B": "*BEAM SECTION, ELSET={}, MATERIAL={}, SECTION=RECT\n0.2, 0.3\n0., 0., 1.\n",
    }[element[0]]
    text = mesh(element) + material("CONCRETE") + section.format("ALL", "CONCRETE")
    if factor != 1:
        text += material("CRACKED", factor) + section.format("WEAK", "CRACKED")
    held = 2 if element == "CPS8" else 3 if element[0] == "C" else 6
    return f"{text}*BOUNDARY\nROOT, 1, {held}\n{more}{step}"


def constrained(factor=1.0):
    """A rigid tip with a mass on springs, an equation, a turned node, and supports in the step."""
    more = f"""\
*NODE, NSET=NALL
900, 6.5, 0.5, 0.2
901, 6.5, 0.5, 0.2
902, 7.5, 1.5, -1.0
*RIGID BODY, NSET=TIP, REF NODE=900, ROT NODE=901
*ELEMENT, TYPE=MASS, ELSET=TANK
800, 900
*MASS, ELSET=TANK
300.
*ELEMENT, TYPE=SPRINGA, ELSET=STAY
801, 900, 902
*SPRING, ELSET=STAY

{factor * 2e7:.6e}
*ELEMENT, TYPE=SPRING1, ELSET=PAD
802, 900
*SPRING, ELSET=PAD
3
{factor * 1e6:.6e}
*ELSET, ELSET=WEAK
STAY, PAD
*ELSET, ELSET=BODY, GENERATE
5, 8
*EQUATION
2
14, 3, 1., 26, 3, -0.5
*NSET, NSET=TURNED
21
*TRANSFORM, NSET=TURNED
1., 1., 0., -1., 1., 1.
"""
    step = MODAL.replace("*NODE PRINT", "*BOUNDARY\n902, 1, 3\n21, 3, 3\n*NODE PRINT")
    text = strip(1.0, "C3D8I", more, step).replace("NEAR, WEAK, FAR", "1, 2, 3, 4, 9, 10, 11, 12")
    return text.replace(
        "*STEP", material("B", factor) + "*SOLID SECTION, ELSET=BODY, MATERIAL=B\n*STEP"
    )


def layered(factor=1.0):
    """Layers of an orthotropic material, which is turned."""

    def ply(name, scale):
        moduli = [f"{scale * x:.5e}" for x in (40e9, 9e9, 9e9, 4e9, 4e9, 3e9)]
        constants = (
            ", ".join([*moduli[:3], "0.25, 0.25, 0.3", *moduli[3:5]]) + f"\n{moduli[5]}, 20."
        )
        elastic = f"*ELASTIC, TYPE=ENGINEERING CONSTANTS\n{constants}"
        return f"*MATERIAL, NAME={name}\n{elastic}\n*DENSITY\n1800.\n"

    text = mesh("S8R") + ply("A", 1) + ply("B", factor) + "*ELSET, ELSET=REST\nNEAR, FAR\n"
    text += "*ORIENTATION, NAME=SKEW\n1., 1., 0., -1., 1., 0.\n"
    for name, own in (("REST", "A"), ("WEAK", "B")):
        text += f"*SHELL SECTION, ELSET={name}, COMPOSITE\n0.05,,{own}\n0.08,,{own},SKEW\n"
    return f"{text}*BOUNDARY\nROOT, 1, 6\n{MODAL}"


def preloaded(factor=1.0):
    static = "*STEP\n*STATIC\n*CLOAD\nTIP, 1, -3e5\n*END STEP\n"
    return strip(factor, "C3D8I", step=static + MODAL.replace("*STEP", "*STEP, PERTURBATION", 1))


def sagging(factor=1.0):
    """Its own weight turns its elements, which changes how their stiffness adds up."""
    static = "*STEP, NLGEOM\n*STATIC\n*DLOAD\nALL, GRAV, 9.81, 0., 0., -1.\n*END STEP\n"
    text = strip(factor, "S4", step=static + MODAL.replace("*STEP", "*STEP, PERTURBATION", 1))
    return text.replace("*DENSITY", "*PLASTIC\n3e9, 0.\n*DENSITY")  # it does not yield


def own_modes(text, folder):
    """ccx's frequencies in Hz, and for each node its motion as (mode, axis)."""
    (folder / "own.inp").write_text(text)
    subprocess.run(["ccx", "own"], cwd=folder, check=True, capture_output=True)
    table, *shapes = (folder / "own.dat").read_text().split("displacements")
    hz = re.findall(r"(?m)^ +\d+ +\S+ +\S+ +(\S+) +\S+$", table.split("P A R T")[0])
    rows = np.array([re.findall(r"(?m)^ +(\d+) +(\S+) +(\S+) +(\S+)", x) for x in shapes], float)
    return np.array(hz, float), {int(x[0, 0]): x[:, 1:] for x in rows.transpose(1, 0, 2)}
