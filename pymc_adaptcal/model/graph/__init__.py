"""`Simulator` in the user's model, and reading that model's graph."""
