"""What every benchmark uses: timing, peak memory and the rows of the tables."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any


def best_time(call: Callable[[], Any], repeats: int = 7) -> float:
    """The shortest of several runs in seconds, after one that warms up."""
    call()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_fresh_process(
    function: Callable[..., dict[str, float]], *args: Any, **process: Any
) -> dict[str, float]:
    """Call a benchmark's function in a new interpreter; add `peak_gb` and `process_seconds`."""
    module = sys.modules[function.__module__].__spec__
    assert module is not None, "run benchmarks with python -m"
    code = (
        f"import json; from {module.name} import {function.__name__} as run\n"
        f"from {__name__} import peak_gigabytes\n"
        f"print('\\n' + json.dumps(run(*{args!r}) | {{'peak_gb': peak_gigabytes()}}))"
    )
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, check=True, **process
    )
    seconds = time.perf_counter() - start
    return json.loads(done.stdout.splitlines()[-1]) | {"process_seconds": seconds}


def table(*columns: str) -> None:
    """Start a table in Markdown."""
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def report(measure: str, ours: str, peer: str = "", ratio: str = "", target: str = "") -> None:
    """One row of a component's table."""
    row(measure, ours, peer, ratio, target)
