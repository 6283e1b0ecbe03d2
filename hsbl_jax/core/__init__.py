"""What every method builds on: its contract with the kernels, and how it is compiled."""
