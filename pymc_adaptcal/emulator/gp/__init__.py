"""The one Gaussian process: its kernels, rows, solvers, evidence and predictor. Private to `emulator`."""
