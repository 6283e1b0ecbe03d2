"""The 3D view of the report, which plotly.js draws."""

import gzip
import hashlib
import json
from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib.colors import to_hex
from plotly.offline import get_plotlyjs

from hsbl_jax.assessment.result import Assessment
from hsbl_jax.core import text
from hsbl_jax.report.figure import BLUE, GUIDE, RUST
from hsbl_jax.report.scene import MOST_LABELS, RAMP, STRONG, Mode, Scene, field

GRID = 10_000  # coordinates are whole numbers, of which this many span the structure


def viewer_parts(
    scene: Scene, modes: Sequence[Mode], result: Assessment, threshold: float
) -> dict[str, Any]:
    """For the template. The page's policy lets only these two scripts run."""
    library = get_plotlyjs()
    script = (files(__package__) / "templates" / "viewer.js").read_text("utf-8")
    data = _data(scene, modes, result, threshold)
    return {
        "script": script,
        "library": _packed(library),
        "data": _packed(json.dumps(data, separators=(",", ":"), allow_nan=False)),
        "hashes": [
            b64encode(hashlib.sha256(x.encode()).digest()).decode() for x in (script, library)
        ],
        "views": [x["label"] for x in (*data["fields"], *data["modes"])],
        "ramp": ", ".join(data["ramp"]),
    }


def _packed(content: str) -> str:
    """A third of the size, and no name in it can end its element."""
    return b64encode(gzip.compress(content.encode(), 6, mtime=0)).decode()


def _data(scene: Scene, modes: Sequence[Mode], result: Assessment, threshold: float) -> Any:
    pieces = {"faces": scene.faces, "members": scene.members, "dots": scene.dots}
    used = sorted({node for kind in pieces.values() for nodes, _ in kind for node in nodes})
    place = {node: n for n, node in enumerate(used)}
    shown = np.vstack([scene.points[used], scene.sensor_points])
    centre = (shown.min(0) + shown.max(0)) / 2 if len(shown) else np.zeros(3)

    def whole(points: np.ndarray) -> list[list[int] | None]:
        rounded = np.round((points - centre) * GRID / scene.geometry.size).tolist()
        return [[*map(int, x)] if x[0] == x[0] else None for x in rounded]  # None for NaN

    header, rows = result.loss_table(threshold)
    fields = [field(result, colour, threshold) for colour in ("probability", "loss")]
    return {
        **{
            kind: [[part, *(place[node] for node in nodes)] for nodes, part in listed]
            for kind, listed in pieces.items()
        },
        "grid": GRID,
        "points": whole(scene.points[used]),
        "eye": scene.eye.tolist(),
        "parts": [
            "\n".join([text.printable(name), *map("{}: {}".format, header[1:], cells)])
            for name, *cells in rows
        ],
        "fields": [
            {
                "label": x.label,
                "shares": (x.values / x.top).round(3).tolist(),
                "top": f"{x.top:.0%}",
            }
            for x in fields
        ],
        "sensors": {
            "names": scene.sensor_names,
            "points": whole(scene.sensor_points),
            "tips": whole(scene.sensor_points + 0.045 * scene.geometry.size * scene.sensor_axes),
        },
        "modes": [
            {"label": mode.title, "points": whole((scene.points + mode.motion)[used])}
            | dict(zip(("modelled", "measured"), map(whole, scene.sensors_in(mode)), strict=True))
            for mode in modes
        ],
        "ramp": [to_hex(colour) for colour in RAMP],
        "strong": STRONG,
        "labels": MOST_LABELS,
        "colours": {"blue": BLUE, "rust": RUST, "grey": GUIDE},
    }
