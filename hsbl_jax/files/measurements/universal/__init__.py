"""Universal files (UFF, UNV): modes, time records, and the axes in which they are given."""
