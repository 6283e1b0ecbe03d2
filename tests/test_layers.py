"""A folder imports only from those before it. ARCHITECTURE.md has the reasons."""

import ast
from pathlib import Path

import hsbl_jax

PACKAGE = Path(hsbl_jax.__file__).parent
LAYERS = [
    *("errors", "limits", "atomic", "structure", "core", "paper", "collapsed", "kernels"),
    *("assessment", "tracking", "identification", "files", "report", "examples", "commands"),
    *("cli", "__main__"),
]


def layers_imported(path):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    # A result draws itself through `report`, which it loads on first use.
    plots = [x for x in ast.walk(tree) if isinstance(x, ast.FunctionDef) and "plot_" in x.name]
    excused = {node for plot in plots for node in ast.walk(plot)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (f"{prefix}{alias.name}.".split(".") for alias in node.names):
                ours = name[0] == "hsbl_jax" and name[1] not in ("", "__version__")
                if ours and not (name[1] == "report" and node in excused):
                    yield name[1]


def test_no_folder_imports_from_a_later_one():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {layer}"
        for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}
        for layer in layers_imported(path)
        if LAYERS.index(layer) > LAYERS.index(Path(path.relative_to(PACKAGE).parts[0]).stem)
    ]
    assert upward == []
