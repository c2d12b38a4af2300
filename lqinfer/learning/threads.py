"""Threads for compiled work. Tasks and the order of their results never depend on the count."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")


@cache
def _libraries() -> Any:
    return ThreadpoolController()


def in_threads(
    work: Callable[[Any], Result], tasks: Iterable[Any], n_jobs: int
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
