"""The default method: its density, its search and its moves."""
