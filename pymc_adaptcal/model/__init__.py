"""All that touches PyMC: the simulator in a model, the rebuilt model, and sampling."""
