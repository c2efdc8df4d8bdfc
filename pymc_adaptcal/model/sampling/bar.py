"""What the user sees while `sample` runs."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn


class SamplingBar(Progress):
    """One line that says what `sample` is doing, and how far it has come. It draws nothing unless `shown`."""

    def __init__(self, shown: bool) -> None:
        columns = TextColumn("{task.description}"), BarColumn(20), TaskProgressColumn(), TimeElapsedColumn()
        console = Console(quiet=not shown)
        super().__init__(*columns, console=console, disable=not shown, refresh_per_second=4, transient=True)
        self._task = self.add_task("Preparing to sample", total=None)

    def begin(self, stage: str, transitions: int | None = None) -> None:
        self.remove_task(self._task)
        self._task = self.add_task(stage, total=transitions)

    def acknowledge_ctrl_c(self) -> None:
        self.console.print("Finishing with the draws that there are. Ctrl-C again discards them.")

    def tick(self) -> None:
        if not self.disable:
            self.advance(self._task)

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """While another sampler shows its own progress."""
        self.stop()
        try:
            yield
        finally:
            self.start()
