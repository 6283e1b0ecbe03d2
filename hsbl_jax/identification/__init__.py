"""Modes from accelerations: signal processing, with no knowledge of files."""
