"""The run store: the only mutable truth. No statistics."""
