"""The marginal likelihood of a calibrated model, from its draws and emulators."""
