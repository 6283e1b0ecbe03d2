"""The fits that the chains start from and jump between."""
