"""Readers of the files that engineers have."""
