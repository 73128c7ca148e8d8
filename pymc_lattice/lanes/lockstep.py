"""Runs one coroutine for each lane, so that those that want the same operation share one call."""

from collections.abc import Callable, Coroutine, Generator, Iterable, Mapping
from types import coroutine
from typing import Any, TypeVar

Result = TypeVar("Result")

#: From some lanes' arguments to their results, in the same order.
Operation = Callable[[Mapping[int, Any]], Iterable[Result]]


@coroutine
def together(
    operation: Operation[Result], lane: int, *arguments: Any
) -> Generator[Any, Any, Result]:
    """Wait for the operation's result in this lane."""
    return (yield operation, lane, arguments)


def alone(task: Coroutine[Any, Any, Result]) -> Result:
    """Run one coroutine at once."""
    return in_lockstep([task])[0]


def in_lockstep(tasks: Iterable[Coroutine[Any, Any, Result]]) -> list[Result]:
    """Their results. A task that has fallen out of step waits until others join it."""
    results: dict[Any, Any] = dict.fromkeys(tasks)
    answers: Iterable[tuple[Any, Any]] = results.copy().items()
    queues: dict[Operation, _Queue] = {}
    try:
        while True:
            for task, answer in answers:
                try:
                    operation, lane, arguments = task.send(answer)
                except StopIteration as end:
                    results[task] = end.value
                    continue
                queue = queues.get(operation) or queues.setdefault(operation, _Queue())
                queue.tasks.append(task)
                queue.requests[lane] = arguments
            if not queues:
                return list(results.values())
            for queue in queues.values():
                queue.wait += len(queue.tasks)
            operation = max(queues, key=lambda own: queues[own].wait)
            queue = queues.pop(operation)
            answers = zip(queue.tasks, operation(queue.requests), strict=True)
    finally:
        for task in results:
            task.close()


class _Queue:
    """The tasks that want one operation, and for how many turns they have waited in all."""

    def __init__(self) -> None:
        self.tasks: list[Any] = []
        self.requests: dict[int, Any] = {}
        self.wait = 0
