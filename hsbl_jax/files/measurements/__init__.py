"""Measured modes and acceleration records."""
