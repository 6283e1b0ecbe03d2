"""Text, tables and named arrays, as people and programs save them."""
