"""Progress of long operations. An operation registers a task, and a front end may watch the active tasks."""

from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(eq=False)
class ProgressTask:
    description: str
    total: int = 0  # the item count, or 0 if it is unknown
    completed_count: int = 0


_active_tasks: ContextVar[list[ProgressTask]] = ContextVar("active_tasks")


@contextmanager
def watch_progress() -> Iterator[list[ProgressTask]]:
    """Yield a live list of the active tasks, outermost first."""
    with _active_tasks.set([]):
        yield _active_tasks.get()


@contextmanager
def track_task(description: str, total: int = 0) -> Iterator[ProgressTask]:
    """Register a task for the duration of a block, or of a decorated function."""
    tasks = _active_tasks.get([])
    task = ProgressTask(description, total)
    tasks.append(task)
    try:
        yield task
    finally:
        tasks.remove(task)


def track_items[T](items: Iterable[T], total: int = 0, *, description: str) -> Iterator[T]:
    """Yield `items`, counting them as a task. `total` is used only if they have no length."""
    with track_task(description, len(items) if isinstance(items, Sized) else total) as task:
        for item in items:
            yield item
            task.completed_count += 1
