"""Structures to try the methods on."""
