"""Pure, jit-able conditionals and sweeps."""
