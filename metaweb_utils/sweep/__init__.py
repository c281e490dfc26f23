"""Run a measure over a grid of parameters."""
