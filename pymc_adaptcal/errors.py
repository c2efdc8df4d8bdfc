"""The package's own errors and warnings."""


class SimulatorError(RuntimeError):
    """Too few simulator runs succeeded to go on."""


class StoreError(RuntimeError):
    """The run store cannot be read or written."""


class CalibrationWarning(UserWarning):
    """The result should not be trusted yet. The message says what to do."""
