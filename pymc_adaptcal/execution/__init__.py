"""Workers, executors and the dispatcher that carry runs out. No statistics."""
