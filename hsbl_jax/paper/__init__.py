"""Algorithm 1, Algorithm 2 and the fast algorithm of Huang, Beck and Li."""
