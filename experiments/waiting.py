"""How long a first answer takes, import excluded.

python experiments/waiting.py [first] [memory]
"""

import contextlib
import io
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from timing import in_new_process, run_script, show

ROOT = Path(__file__).parents[1]
REPEATS = 9


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def rosenbrock_with(steepness: float) -> Callable[[Any], Any]:
    import jax.numpy as jnp

    return lambda x: jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def minimizing() -> list[float]:
    import jaxga

    functions = map(rosenbrock_with, (100.0, 90.0))
    return [seconds(lambda f=f: jaxga.minimize(f, [(-5, 5)] * 6)) for f in functions]


def fitting() -> list[float]:
    import jax.numpy as jnp
    import numpy as np

    import jaxga

    x = np.linspace(0, 4, 40)
    y = 3 * np.exp(-1.3 * x) + np.random.default_rng(0).normal(0.5, 0.02, 40)

    def fit(offset: float) -> None:
        jaxga.fit(lambda x, p: p[0] * jnp.exp(-p[1] * x) + offset, x, y, [(0, 10)] * 2)

    return [seconds(lambda offset=offset: fit(offset)) for offset in (0.5, 0.51)]


def command() -> list[float]:
    from jaxga.cli import main

    with contextlib.redirect_stdout(io.StringIO()):
        return [seconds(lambda: main(["run", str(ROOT / "problems/diode.py"), "--runs", "100"]))]


def first() -> None:
    rows = []
    for work in minimizing, fitting, command:
        found = []
        for _ in range(REPEATS):
            with tempfile.TemporaryDirectory() as folder:
                cold, *other = in_new_process(work, JAXGA_CACHE_DIR=folder)
                again = in_new_process(work, JAXGA_CACHE_DIR=folder)[0]
            found.append([cold, again, *(other or [float("nan")])])
        rows.append((work.__name__, *map(statistics.median, zip(*found, strict=True))))
    header = ["work", "first ever (s)", "in a new process (s)", "other numbers (s)"]
    show(f"Medians of {REPEATS}", header, rows)


def settle(total: Any, _: Any) -> tuple[Any, None]:
    return total / 2 + 1, None


def many_lambdas(has_loop: bool) -> list[float]:
    import jax
    import psutil

    import jaxga

    def with_loop(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda x: jax.lax.scan(settle, function(x), length=3)[0]

    sizes = []
    for index in range(1101):
        function = rosenbrock_with(100.0 + index)
        jaxga.minimize(with_loop(function) if has_loop else function, [(-5, 5)] * 6, generations=5)
        sizes.append(psutil.Process().memory_info().rss / 2**20)
    return sizes[100::500]


def memory() -> None:
    kinds = {"a formula": False, "with a loop whose body lasts": True}
    rows = [(name, *in_new_process(many_lambdas, has_loop)) for name, has_loop in kinds.items()]
    header = ["objective", "after 100 calls", "600", "1,100"]
    show("MiB in use, with a new lambda in each call", header, rows)


if __name__ == "__main__":
    run_script(globals(), {"first": first, "memory": memory})
