"""The model, the measured modes, and the linear algebra that joins them."""
