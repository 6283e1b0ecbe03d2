"""The posterior density of the default method."""
