"""The progress bar."""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax

# Someone who has waited this many seconds starts to wonder.
_PATIENCE = 2.0


def may_show(progress: bool | None) -> bool:
    """The same on every host, since it has a say in the size of a chunk."""
    if progress is not None:
        return progress
    return jax.process_count() == 1 and _is_interactive()


def _is_interactive() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(progress: bool | None, total: int, done: int) -> Iterator[Callable[[int], None]]:
    """Gives the function to call with each number of items finished."""
    wanted = (_is_interactive() if progress is None else progress) and jax.process_index() == 0
    due = time.monotonic() + (0 if progress else _PATIENCE)
    bar = None

    def advance(items: int) -> None:
        nonlocal bar, done
        done += items
        if bar is not None:
            bar.update(items)
        elif wanted and time.monotonic() >= due and (progress or done < total):
            bar = _open(total, done)

    advance(0)
    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def _open(total: int, done: int) -> Any:
    # In a notebook without widgets tqdm warns, and then draws a perfectly good bar in text.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm
    return tqdm(total=total, initial=done)
