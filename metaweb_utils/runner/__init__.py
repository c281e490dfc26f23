"""What the `metaweb` command does: find notebooks, run them, and check what they give."""
