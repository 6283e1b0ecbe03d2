"""Nodes and elements: reading them, placing sensors on them, and writing fields on them."""
