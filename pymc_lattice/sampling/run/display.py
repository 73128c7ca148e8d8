"""What a user sees while the block sampler works."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from numba.core import event
from rich.console import Console
from rich.theme import Theme

from pymc_lattice._progress import Bars

_COMPILING = "Compiling. Later fits reuse this work"


class Display:
    """A line of text for each stage, then a bar for each chain. Both say when numba compiles."""

    def __init__(self, is_shown: bool, theme: Theme | None) -> None:
        self._is_shown, self._console = is_shown, Console(theme=theme)

    @contextmanager
    def stage(self, text: str) -> Iterator[None]:
        """Show the text until the block ends."""
        if not self._is_shown:
            yield
            return
        with (
            self._console.status(text) as status,
            _watching(lambda is_compiling: status.update(_COMPILING if is_compiling else text)),
        ):
            yield

    @contextmanager
    def bars(self, labels: Sequence[str], total: int) -> Iterator[Callable[[Sequence[int]], None]]:
        """Gives a function that shows how far each bar has come."""
        bar = Bars(console=self._console, disable=not self._is_shown, auto_refresh=False)
        tasks = [bar.add_task(label, total=total) for label in labels]
        note = bar.add_task(_COMPILING, total=None, visible=False)

        def show(progress: Sequence[int]) -> None:
            for task, completed in zip(tasks, progress, strict=True):
                bar.update(task, completed=completed)
            bar.refresh()

        with bar, _watching(lambda is_compiling: bar.update(note, visible=is_compiling)):
            yield show


class _Watcher(event.Listener):
    def __init__(self, on_change: Callable[[bool], None]) -> None:
        self._on_change, self._depth = on_change, 0

    def on_start(self, _: Any) -> None:
        self._depth += 1
        self._on_change(True)

    def on_end(self, _: Any) -> None:
        self._depth = max(self._depth - 1, 0)  # another thread's work may have begun earlier
        self._on_change(self._depth > 0)


def _watching(on_change: Callable[[bool], None]) -> Any:
    return event.install_listener("numba:compile", _Watcher(on_change))
