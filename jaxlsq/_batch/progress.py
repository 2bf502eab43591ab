"""The progress bar."""

import contextlib
import math
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import jax

# By default the bar appears after this many seconds.
_PATIENCE = 2.0
# The bar gives the time in whole seconds, so this keeps its clock moving evenly.
_SECONDS_BETWEEN_DRAWS = 0.5
# More would leave no room on the line for the bar itself.
_MOST_SHAPES = 2


def may_show(progress: bool | None) -> bool:
    """Whether a bar may appear. It affects the chunk size, so all hosts must agree."""
    if progress is not None:
        return progress
    return jax.process_count() == 1 and _is_interactive()


def _is_interactive() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """The count of finished items, and its bar once that is due. Any thread may call it."""

    def __init__(self, total: int, label: str, delay: float) -> None:
        self._total, self._label, self._done = total, label, 0
        self._is_forced, self._due = delay == 0, time.monotonic() + delay
        self._lock = threading.Lock()
        # Imported now, because the filters of warnings are not safe to change from another thread.
        self._tqdm: Any = _import_tqdm() if delay < math.inf else None
        self._bar: Any = None
        self._note = ""

    def advance(self, items: int) -> None:
        with self._lock:
            self._done += items
            if self._bar is not None:
                self._bar.update(items)
            else:
                self._open_if_due()

    def skip(self, items: int) -> None:
        """Count items that an earlier run finished, which say nothing about this one's rate."""
        with self._lock:
            self._done += items
            if self._bar is not None:
                self._bar.initial = self._bar.last_print_n = self._bar.n = self._done

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Show "compiling" from the next redraw, so that a cached program shows nothing."""
        self._note = "compiling"
        try:
            yield
        finally:
            with self._lock:
                self._note = ""
                if self._bar is not None:
                    self._bar.set_postfix_str("", refresh=False)

    def draw(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.set_postfix_str(self._note)
            else:
                self._open_if_due()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _open_if_due(self) -> None:
        if time.monotonic() >= self._due and (self._is_forced or self._done < self._total):
            options = {"desc": self._label, "postfix": self._note}
            self._bar = self._tqdm(total=self._total, initial=self._done, **options)


@contextlib.contextmanager
def progress_bar(
    progress: bool | None, total: int, shapes: Iterable[tuple[int, ...]]
) -> Iterator[Progress]:
    """Shows the bar while its block runs. `shapes` are those of one item's arrays.

    The caller's thread may spend minutes on compiling or on one chunk, so another draws the bar.
    """
    if not (_is_interactive() if progress is None else progress) or jax.process_index() != 0:
        yield Progress(total, "", math.inf)
        return
    bar, ended = Progress(total, _label(shapes), 0 if progress else _PATIENCE), threading.Event()

    def keep_drawing() -> None:
        while not ended.wait(_SECONDS_BETWEEN_DRAWS):
            bar.draw()

    bar.draw()
    drawer = threading.Thread(target=keep_drawing, name="jaxlsq-progress", daemon=True)
    drawer.start()
    try:
        yield bar
    finally:
        ended.set()
        drawer.join()
        bar.close()


def _label(shapes: Iterable[tuple[int, ...]]) -> str:
    """The largest shapes, which reveal a volume that was mapped by slices in place of voxels."""
    distinct = sorted(dict.fromkeys(filter(None, shapes)), key=math.prod, reverse=True)
    shown = [*map(str, distinct[:_MOST_SHAPES]), *["..."] * (len(distinct) > _MOST_SHAPES)]
    return f"items of shape {', '.join(shown)}" if shown else ""


def _import_tqdm() -> Any:
    # In a notebook without widgets tqdm warns, and then draws a perfectly good bar in text.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm
    return tqdm
