"""python -m benchmarks [NAME ...] runs the named benchmarks, or all, and prints Markdown."""

import subprocess
import sys

NAMES = "samplers cores paper_sweeps scale real_models exactness reliability faults"
NAMES += " studies ambient monitoring"

for name in sys.argv[1:] or NAMES.split():
    if name not in NAMES.split():
        sys.exit(f"There is no benchmark {name!r}. The names are: {NAMES}.")
    print(f"\n## {name}\n", flush=True)
    # A process each, because some choose their cores before JAX starts.
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
