"""The Markov chains on that density."""
