"""The progress bar, by a clock that the tests move."""

import io
import itertools
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlsq
from jaxlsq._batch import progress

A = np.ones((7, 3))


@pytest.mark.parametrize(
    "option, terminal, seconds_a_chunk, shown",
    [
        (True, False, 0, True),
        (False, True, 1, False),
        (None, True, 1, True),
        (None, True, 0, False),
        (None, False, 1, False),
    ],
)
def test_progress(monkeypatch, option, terminal, seconds_a_chunk, shown):
    class Screen(io.StringIO):
        isatty = lambda self: terminal

    class Clock:
        monotonic = itertools.count(0, seconds_a_chunk).__next__

    monkeypatch.setattr(sys, "stderr", Screen())
    monkeypatch.setattr(progress, "time", Clock)
    jaxlsq.batch(jnp.sum, chunk_size=2, progress=option)(A)
    assert "7/7" in sys.stderr.getvalue() if shown else not sys.stderr.getvalue()


class WatchedTerminal(io.StringIO):
    """Releases `draws` each time that it is shown a bar at zero."""

    isatty = lambda self: True

    def __init__(self):
        super().__init__()
        self.draws = threading.Semaphore(0)

    def write(self, text):
        if " 0/3 " in text:
            self.draws.release()
        return super().write(text)


@pytest.mark.parametrize("phase", ["compiling", "computing"])
def test_progress_shows_before_the_first_chunk_ends(monkeypatch, phase):
    screen, seen = WatchedTerminal(), []

    class Clock:
        now = 0
        monotonic = lambda: Clock.now

    def stall(value):
        """Lasts an hour by the bar's clock, and until the bar has been drawn and drawn again."""
        if not Clock.now:
            assert not screen.getvalue()
            Clock.now = 3600
            # The limit only keeps a failure from hanging the suite.
            if all(screen.draws.acquire(timeout=60) for _ in range(2)):
                seen.append(screen.getvalue())
        return value

    def on_event(name, *_, **__):
        if phase == "compiling" and name.endswith("jaxpr_to_mlir_module_duration"):
            stall(None)

    def fun(gain, row, image):
        total = gain * row.sum() * image.sum()
        if phase == "compiling":
            return total
        return jax.pure_callback(stall, total, total, vmap_method="sequential")

    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "time", Clock)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_DRAWS", 0.001)
    jax.monitoring.register_event_duration_secs_listener(on_event)
    try:
        mapped = jaxlsq.batch(fun, (0, 0, 2), devices=1)
        mapped(np.ones(3), np.ones((3, 6)), np.ones((4, 5, 3)))
    finally:
        jax.monitoring.unregister_event_duration_listener(on_event)
    assert seen and "items of shape (4, 5), (6,): " in seen[0]
    assert ("compiling" in seen[0].split("\r")[-1]) == (phase == "compiling")
    last = screen.getvalue().split("\r")[-1]
    assert "3/3" in last and "compiling" not in last
    assert "jaxlsq-progress" not in [thread.name for thread in threading.enumerate()]


def test_progress_counts_what_a_checkpoint_holds(tmp_path, capsys):
    jaxlsq.batch(jnp.sum, chunk_size=2, checkpoint=tmp_path)(A)
    (tmp_path / "chunk-2-4.npz").unlink()
    jaxlsq.batch(jnp.sum, chunk_size=2, checkpoint=tmp_path, progress=True)(A)
    assert " 7/7 " in capsys.readouterr().err.split("\r")[-1]
