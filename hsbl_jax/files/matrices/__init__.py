"""Mass and stiffness matrices, as finite-element programs export them."""
