"""Progress bars on standard error."""

import sys
import threading
from types import TracebackType
from typing import Any, Self

_TICK_SECONDS = 1.0


class Progress:
    """A bar that threads may share. With `show=None` it appears on a terminal or in a notebook."""

    def __init__(self, label: str, total: float, show: bool | None) -> None:
        self._bar = None
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        if show or (show is None and (sys.stderr.isatty() or "ipykernel" in sys.modules)):
            from tqdm import tqdm

            self._bar = tqdm(
                desc=label,
                total=total,
                file=sys.stderr,
                leave=False,
                delay=0 if show else 1,
                miniters=0,
                bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
            )
            threading.Thread(target=self._tick, args=(self._bar,), daemon=True).start()

    def _tick(self, bar: Any) -> None:
        """Keep the clock going through steps that cannot report, such as compilation."""
        while not self._stopped.wait(_TICK_SECONDS):
            with self._lock:
                bar.update(0)

    def advance(self, amount: float, *, extra: bool = False) -> None:
        """Count finished work or, with `extra`, work that was not foreseen."""
        if self._stopped.is_set():
            # After Ctrl-C in the main thread, this is what ends the workers.
            raise InterruptedError
        if self._bar is not None:
            with self._lock:
                if extra:
                    self._bar.total += amount
                else:
                    self._bar.update(min(amount, self._bar.total - self._bar.n))

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._stopped.set()
        if self._bar is not None:
            with self._lock:
                self._bar.close()
