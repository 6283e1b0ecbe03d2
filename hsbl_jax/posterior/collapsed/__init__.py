"""The default method: the hierarchy of the paper with the system modes integrated out."""
