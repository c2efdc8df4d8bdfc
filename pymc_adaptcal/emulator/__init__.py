"""The Gaussian-process emulator: kernels, fitting, prediction and derivatives."""
