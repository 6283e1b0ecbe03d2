"""The sweeps as NumPyro kernels."""
