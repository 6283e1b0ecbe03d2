"""python -m benchmarks [NAME ...] runs the named benchmarks, or all, and prints Markdown."""

import sys
from importlib import import_module

NAMES = "samplers paper_sweeps scale real_models exactness reliability faults"
NAMES += " studies ambient monitoring"

for name in sys.argv[1:] or NAMES.split():
    if name not in NAMES.split():
        sys.exit(f"There is no benchmark {name!r}. The names are: {NAMES}.")
    print(f"\n## {name}\n", flush=True)
    sys.argv[1:] = []
    import_module(f"benchmarks.{name}").main()
