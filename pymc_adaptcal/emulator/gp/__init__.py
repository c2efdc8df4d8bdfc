"""The Gaussian process: its kernels, evidence, fitting and fast predictions. Private to `emulator`."""
