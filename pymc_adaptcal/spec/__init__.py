"""The shared vocabulary as plain data: signatures, runs, outcomes and limits."""
