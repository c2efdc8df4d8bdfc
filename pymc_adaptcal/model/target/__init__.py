"""The user's model over NumPy arrays, as the design sees it."""
