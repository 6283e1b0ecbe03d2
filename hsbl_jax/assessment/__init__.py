"""Calibration, assessment and their results."""
