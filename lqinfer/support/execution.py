"""How a call runs: threads, progress and checkpoints. None of it changes a result."""

from __future__ import annotations

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import TypeVar
from weakref import WeakValueDictionary

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from lqinfer.support.validation import is_auto

Task = TypeVar("Task")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Execution:
    """`checkpoint(state, has_results)` hands over finished work, to survive an error or Ctrl-C."""

    n_jobs: int = 1
    verbose: bool | str = "auto"
    checkpoint: Callable[[object, bool], None] = lambda state, has_results: None
    # The bar that `tick` moves, once there is one.
    bars: list[tqdm] = field(default_factory=list)


_CURRENT: ContextVar[Execution | None] = ContextVar("execution", default=None)


def current() -> Execution:
    """The settings of the `fit` or `partial_fit` under way in this thread."""
    return _CURRENT.get() or Execution()


@contextmanager
def executing(execution: Execution) -> Iterator[None]:
    token = _CURRENT.set(execution)
    try:
        yield
    finally:
        _CURRENT.reset(token)
        for bar in execution.bars:
            bar.close()


def tick() -> None:
    """Count one pass over some rows, in work whose length is not known beforehand."""
    if execution := _CURRENT.get():
        if not execution.bars:
            execution.bars.append(progress_bar(0, " passes", execution.verbose))
            execution.bars[0].set_description("Fitting the model", refresh=False)
        execution.bars[0].update()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def in_threads(
    work: Callable[[Task], Result], tasks: Iterable[Task], n_jobs: int
) -> Iterator[Result]:
    """`work` on each task, in order, with only a few results waiting at any time."""
    if n_jobs == 1:
        yield from map(work, tasks)
        return
    with _libraries().limit(limits=1, user_api="blas"), ThreadPoolExecutor(n_jobs) as pool:
        running: deque[Future[Result]] = deque()
        for task in tasks:
            running.append(pool.submit(work, task))
            if len(running) > 2 * n_jobs:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def progress_bar(total: int, unit: str, verbose: bool | str) -> tqdm:
    """With "auto", the bar appears in a terminal or notebook once the work has taken a while."""
    auto = is_auto(verbose)
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    shown = watched if auto else bool(verbose)
    return tqdm(total=total, unit=unit, disable=not shown, delay=2 * auto, leave=not auto)


_LOCKS: WeakValueDictionary[int, threading.RLock] = WeakValueDictionary()
_NEW_LOCK = threading.Lock()


def lock_on(owner: object) -> threading.RLock:
    """One thread at a time for `owner`. Kept apart from it, so that it can still be pickled."""
    with _NEW_LOCK:
        return _LOCKS.setdefault(id(owner), threading.RLock())
