"""Runs one coroutine for each lane, so that those that want the same operation share one call."""

from collections import Counter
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
    answers: dict[Any, Any] = dict.fromkeys(tasks)
    results, waiting, turn = answers.copy(), dict[Any, Any](), 0
    try:
        while True:
            for task, answer in answers.items():
                try:
                    waiting[task] = (*task.send(answer), turn)
                except StopIteration as end:
                    results[task] = end.value
            if not waiting:
                return list(results.values())
            turn, waits = turn + 1, Counter[Any]()
            for operation, _, _, since in waiting.values():
                waits[operation] += turn - since
            chosen = max(waits, key=waits.__getitem__)
            served = [task for task, request in waiting.items() if request[0] == chosen]
            found = chosen(dict(waiting.pop(task)[1:3] for task in served))
            answers = dict(zip(served, found, strict=True))
    finally:
        for task in results:
            task.close()
