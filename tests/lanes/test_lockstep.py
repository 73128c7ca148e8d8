"""Coroutines share their calls, and none is starved."""

import pytest

from pymc_lattice.lanes.lockstep import in_lockstep, together


def recording(name, calls):
    def operation(requests):
        calls.append((name, list(requests)))
        return [value + 1 for (value,) in requests.values()]

    return operation


async def task(lane, operations):
    value = 10 * lane
    for operation in operations:
        value = await together(operation, lane, value)
    return value


def test_a_task_that_falls_out_of_step_joins_the_others_again():
    calls = []
    a, b, rare = (recording(name, calls) for name in ("a", "b", "rare"))
    plans = [[a, b] * 50, [a, b] * 50, [a, rare, b, b] + [a, b] * 48]
    assert in_lockstep([task(*pair) for pair in enumerate(plans)]) == [100, 110, 120]
    assert len(calls) < 110
    assert ("rare", [2]) in calls[:8]


def test_an_error_in_one_task_ends_them_all():
    with pytest.raises(ZeroDivisionError):
        in_lockstep([task(0, [lambda requests: 1 / 0]), task(1, [recording("a", [])] * 3)])
