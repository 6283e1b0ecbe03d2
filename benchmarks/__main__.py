"""python -m benchmarks [NAME ...] runs the named benchmarks, or all, and prints Markdown."""

import subprocess
import sys
from pathlib import Path

MODULES = {
    path.stem: f"benchmarks.{path.parent.name}.{path.stem}"
    for path in sorted(Path(__file__).parent.glob("*/*.py"))
    if 'if __name__ == "__main__"' in path.read_text(encoding="utf-8")
}

for name in sys.argv[1:] or MODULES:
    if name not in MODULES:
        sys.exit(f"There is no benchmark {name!r}. The names are: {' '.join(MODULES)}.")
    print(f"\n## {name}\n", flush=True)
    # A process each, because some choose their cores before JAX starts.
    subprocess.run([sys.executable, "-m", MODULES[name]], check=True)
