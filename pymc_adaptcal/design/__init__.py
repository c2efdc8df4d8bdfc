"""Where to run the simulator next, and how far the present posterior can be trusted."""
