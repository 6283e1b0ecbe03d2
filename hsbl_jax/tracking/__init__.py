"""Many surveys of one structure, with the evidence added up over time."""
