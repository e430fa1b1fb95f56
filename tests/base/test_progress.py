import threading

import pytest
from tqdm import tqdm

from zoib_jax._base import progress
from zoib_jax._base.progress import Progress


def test_the_clock_runs_through_a_step_that_cannot_report(monkeypatch):
    redrawn = threading.Event()
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.01)
    with Progress("Compiling", 1, True):
        monkeypatch.setattr(tqdm, "display", lambda *_, **__: redrawn.set())
        assert redrawn.wait(60)


def test_workers_stop_once_their_bar_has_closed():
    with Progress("Sampling", 2, False) as progress:
        progress.advance(1)
    with pytest.raises(InterruptedError):
        progress.advance(1)
