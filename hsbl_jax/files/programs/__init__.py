"""Models straight from finite-element programs."""
