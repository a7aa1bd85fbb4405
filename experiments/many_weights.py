"""The default on thousands of noisy weights, beside evosax's Open_ES with Adam.

    python experiments/many_weights.py

Both begin at the same network, with samples 0.1 apart. The score is the mean cost on 256 fresh
episodes or batches, and lower is better. The times are those of a warm call of all runs.
"""

import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import run_script, show

RUNS, SCALE, BUDGETS = 8, 0.1, (6_400, 32_000)
Network = list[tuple[Array, Array]]


def network(inputs: int, width: int, outputs: int) -> Network:
    rng, sizes = np.random.default_rng(0), [inputs, width, width, outputs]
    return [
        tuple(jnp.asarray(rng.uniform(-1, 1, s) / a**0.5, "float32") for s in ((a, b), (b,)))
        for a, b in itertools.pairwise(sizes)
    ]


def output(layers: Network, inputs: Array) -> Array:
    for weights, biases in layers[:-1]:
        inputs = jnp.tanh(inputs @ weights + biases)
    return inputs @ layers[-1][0] + layers[-1][1]


def pendulum(layers: Network, key: Array) -> Array:
    """Swinging up from anywhere, with too little torque to do it in one go."""

    def step(state: Array, _: None) -> tuple[Array, Array]:
        angle, speed = state
        seen = jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 4])
        speed += 0.05 * (15 * jnp.sin(angle) + 6 * jnp.tanh(output(layers, seen)[0]))
        return jnp.stack([angle + 0.05 * speed, speed]), (1 - jnp.cos(angle)) / 2

    first = jax.random.uniform(key, (2,), "float32", -1, 1) * jnp.array([np.pi, 1], "float32")
    return jax.lax.scan(step, first, length=80)[1].mean()


def arm(layers: Network, key: Array) -> Array:
    """The distance of an arm of two links from a random goal."""
    goal = jax.random.uniform(key, (2,), "float32", -1.2, 1.2)

    def step(angles: Array, _: None) -> tuple[Array, Array]:
        links = jnp.stack([jnp.cos(angles.cumsum()), jnp.sin(angles.cumsum())])
        gap = goal - links.sum(axis=1)
        turn = jnp.tanh(output(layers, jnp.concatenate([links.ravel(), gap])))
        return angles + 0.2 * turn, jnp.linalg.norm(gap)

    return jax.lax.scan(step, jnp.array([0.3, 1.5], "float32"), length=30)[1].mean()


def chequers(layers: Network, key: Array) -> Array:
    """The share of wrong labels in a batch of 32 points, which has no gradient."""
    points = jax.random.uniform(key, (32, 2), "float32", -2, 2)
    labels = jnp.sin(2 * points[:, 0]) * jnp.sin(points[:, 1]) > 0
    return jnp.mean((output(layers, points)[:, 0] > 0) != labels, dtype="float32")


TASKS = {pendulum: (3, 32, 1), arm: (6, 48, 2), chequers: (2, 32, 1)}


def ours(task: Callable[..., Array], start: Network, budget: int, **more: Any) -> Network:
    import jaxga

    options = {"context": True, "noisy": True, "dtype": "float32", "runs": RUNS} | more
    space = jaxga.Unbounded(start, SCALE)
    return jaxga.minimize(lambda x, c: task(x, c.key), space, max_evaluations=budget, **options).x


def evosax(task: Callable[..., Array], start: Network, budget: int) -> Callable[[], Network]:
    import optax
    from evosax.algorithms import Open_ES

    spread = optax.constant_schedule(SCALE)
    strategy = Open_ES(64, start, optimizer=optax.adam(0.03), std_schedule=spread)
    settings = strategy.default_params

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        asking, acting, telling = jax.random.split(key, 3)
        samples, state = strategy.ask(asking, state, settings)
        costs = jax.vmap(task)(samples, jax.random.split(acting, 64))
        return strategy.tell(telling, samples, costs, state, settings)[0], None

    def run(key: Array) -> Network:
        first, keys = strategy.init(key, start, settings), jax.random.split(key, budget // 64)
        return strategy.get_mean(jax.lax.scan(generation, first, keys)[0])

    program = jax.jit(jax.vmap(run))
    return lambda: jax.block_until_ready(program(jax.random.split(jax.random.key(0), RUNS)))


def scores(task: Callable[..., Array], networks: Network) -> np.ndarray:
    keys = jax.random.split(jax.random.key(99), 256)
    return np.asarray(jax.vmap(lambda each: jax.vmap(task, (None, 0))(each, keys).mean())(networks))


def compare() -> None:
    rows = []
    for task, sizes in TASKS.items():
        start = network(*sizes)
        for budget in BUDGETS:
            rows.append([task.__name__, sum(each.size for each in jax.tree.leaves(start)), budget])
            for side in lambda: ours(task, start, budget), evosax(task, start, budget):  # noqa: B023
                side()
                began = time.perf_counter()
                found = side()
                seconds = time.perf_counter() - began
                rows[-1] += [f"{np.median(scores(task, found)):.3f}", f"{seconds:.2f}"]
    header = ["task", "weights", "evaluations", "jaxga", "seconds", "evosax", "seconds"]
    show(f"The median score of {RUNS} runs", header, rows)


if __name__ == "__main__":
    run_script(globals(), {"compare": compare})
