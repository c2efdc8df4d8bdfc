"""Run records, their store, and the workers and programs that carry them out."""
