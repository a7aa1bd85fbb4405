"""What XLA makes of our programs for an A100. This needs no GPU, and it measures no speed.

    pip install --no-deps --target CUDA jax-cuda12-plugin==0.10.2 jax-cuda12-pjrt==0.10.2 \\
        nvidia-cuda-nvcc-cu12
    python experiments/cuda.py CUDA [CASE ...]

The host waits for the device in each turn of a loop of unknown length. The table counts the outer
loop, over blocks of generations, too. It fails if a program does not fit in the device's memory,
or if a generation has more such loops inside it than its case allows.
"""

import os
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from timing import show

RUNS = 4096
# JAX takes three quarters of the 40 GB, and jaxga plans with 85% of that.
BUDGET = int(0.85 * 0.75 * 42_331_013_120)
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_core: 167936 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 1555200000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41
  device_memory_size: 42331013120 shared_memory_per_block_optin: 166912
  cuda_compute_capability { major: 8 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 10 patch: 0 }
device_description_str: "NVIDIA A100-SXM4-40GB"
"""
_KERNELS = re.compile(r" (fusion|custom-call|copy|sort|cholesky|triangular-solve)\(")
_ONE_MATRIX_AT_A_TIME = re.compile(r'custom_call_target="\w*(orgqr|geqrf|gesvd|syevd)')


class Case(NamedTuple):
    """`function(shared, row)` is the program that repeats; `moved` the bytes of a row's journey."""

    function: Callable[..., Any]
    shared: Any
    row: Any
    moved: Callable[[Any], int]
    most_waiting: int


def search_case(problem: Any, algorithm: Any, most_waiting: int = 0, **options: Any) -> Case:
    import numpy as np

    from jaxga._compiler.programs import bytes_of
    from jaxga._compiler.staging import Staged
    from jaxga._core.arrays import one_row
    from jaxga.engine.options import Options
    from jaxga.engine.plan import Plan
    from jaxga.engine.resident import in_blocks
    from jaxga.engine.runner import SUMMARY, named_leaves
    from jaxga.engine.task import Chunk, advance_together, start

    plan = Plan(problem, algorithm, Options(runs=RUNS, **options))
    plan.task = in_blocks(plan.task, 0)
    inputs = one_row(plan.batch.inputs(np.zeros(1, int)))
    chunk = Chunk(inputs, Staged(start, plan.task, inputs, "gpu").outputs.state, np.int64(0))

    def moved(report: Any) -> int:
        summary = [named_leaves(report.state)[name] for name in SUMMARY]
        return bytes_of((chunk.until, report.status, report.statistics, summary))

    return Case(advance_together, plan.task, chunk, moved, most_waiting)


def fit_case(model: Any, x: Any, y: Any, loss_name: str | None = None, last: bool = False) -> Case:
    import numpy as np

    from jaxga._compiler.programs import bytes_of
    from jaxga._core.arrays import one_row
    from jaxga.fitting import jobs, preparation, runner
    from jaxga.fitting.bounds import Bounds
    from jaxga.fitting.curves import Curve, Details
    from jaxga.fitting.losses import parse_loss
    from jaxga.fitting.parameters import parameters_of
    from jaxga.fitting.request import Setup
    from jaxga.fitting.solver import search
    from jaxga.fitting.solver.finalize import finalize

    loss = parse_loss(loss_name or model.usual_loss)
    usable = jobs.usable_parts([Curve(x, y, np.ones(len(x)))], model, loss)
    parameters, conditions = parameters_of(model, None), jobs.conditions_of(model, [Details()])
    bounds = Bounds(model, parameters, usable.curves, conditions)
    bounds.close(np.zeros(parameters.space.size, bool), guesses=True)
    every = jobs.jobs_for(bounds.box, bounds.starts, 1.0, conditions, np.zeros(1))
    (group,) = jobs.groups(usable, every, np.ones(1, bool))
    job = one_row(group.jobs)
    spec = preparation.plain_spec(model, parameters.space, Setup(loss), y.dtype)
    spec = preparation.with_structure(spec, job.curve.x, job.curve.y)
    row = job if last else (job, search.init(job.start), np.int32(0))
    return Case(
        finalize if last else runner.advance, spec, row, lambda out: bytes_of((row, out)), 3
    )


def oscillator(x: Any) -> Any:
    """The error of a damped oscillator over 10,000 steps of its equation."""
    import jax
    import jax.numpy as jnp

    def step(state: Any, _: None) -> tuple[Any, Any]:
        position, speed = state
        speed += 1e-3 * (-x[0] * position - x[1] * speed)
        return (position + 1e-3 * speed, speed), position

    path = jax.lax.scan(step, (x[2], x[3]), length=10_000)[1]
    return jnp.mean((path - jnp.cos(2e-3 * jnp.arange(10_000))) ** 2)


def on_plane(x: Any) -> Any:
    return x.sum() - 1


def network(x: Any, samples: Any) -> Any:
    """The error of a network of 40 weights on 2,000 samples."""
    import jax.numpy as jnp

    hidden = jnp.tanh(samples[:, :3] @ x[:30].reshape(3, 10))
    return jnp.mean((hidden @ x[30:] - samples[:, 3]) ** 2)


def cases() -> dict[str, Callable[[], Case]]:
    import numpy as np

    import jaxga
    from jaxga.benchmarks import dtlz2, sphere, zdt1

    bowl, front = jaxga.Problem(sphere, sphere.space(10)), jaxga.Problem(zdt1, zdt1.space())
    joint = {"a": jaxga.Permutation(30), "b": jaxga.Subset(30, 5), "c": jaxga.Simplex(30)}
    arranged = jaxga.Problem(lambda x: (x["a"] * x["b"]) @ x["c"], joint)
    samples = np.random.default_rng(0).normal(size=(2000, 4))
    volts, hertz, diode = (
        np.linspace(0.3, 0.9, 36),
        np.geomspace(1, 1e5, 60),
        jaxga.models.Shockley(),
    )
    amps, response = diode(volts, {"Is": 1e-9, "n": 1.8, "Rs": 2}), 1 + 1 / (1 + 1j * hertz / 300)
    return {
        "GA": lambda: search_case(bowl, jaxga.GA()),
        "Adaptive": lambda: search_case(bowl, None),
        "GOSET": lambda: search_case(bowl, jaxga.GOSET()),
        "GAOT": lambda: search_case(bowl, jaxga.GAOT()),
        "VGGA": lambda: search_case(bowl, jaxga.VGGA(), most_waiting=1),
        "NSGA2": lambda: search_case(front, jaxga.NSGA2()),
        "two objectives": lambda: search_case(front, None),
        "NSGA3": lambda: search_case(jaxga.Problem(dtlz2, dtlz2.space()), jaxga.NSGA3()),
        "CMAES": lambda: search_case(bowl, jaxga.CMAES()),
        "DE": lambda: search_case(bowl, jaxga.DE()),
        "three objectives": lambda: search_case(jaxga.Problem(dtlz2, dtlz2.space()), None),
        "30 genes, with descents": lambda: search_case(
            jaxga.Problem(sphere, sphere.space(30)), None, max_evaluations=100_000
        ),
        "an equality": lambda: search_case(replace(bowl, equalities=on_plane), None),
        "a front on an equality, archived": lambda: search_case(
            replace(front, equalities=on_plane), None, archive=True, generations=50
        ),
        "ordering, subset and simplex": lambda: search_case(arranged, None),
        "the same under GA": lambda: search_case(arranged, jaxga.GA()),
        "ODE": lambda: search_case(jaxga.Problem(oscillator, [(0, 5)] * 4), jaxga.GA()),
        "network": lambda: search_case(
            jaxga.Problem(network, [(-3, 3)] * 40, data=samples), jaxga.GA()
        ),
        "Shockley": lambda: fit_case(diode, volts, amps),
        "Shockley, robust finish": lambda: fit_case(diode, volts, amps, "log-robust", last=True),
        "Rational": lambda: fit_case(jaxga.models.Rational(4, 1), hertz, response),
    }


def computations(text: str) -> dict[str, list[str]]:
    """The lines of each computation in compiled HLO; the outermost is "ENTRY"."""
    found = re.findall(r"^(ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    return {entry.strip() or name: body.splitlines() for entry, name, body in found}


def reachable(parts: dict[str, list[str]], name: str, into_loops: bool) -> Iterator[str]:
    for line in parts[name]:
        yield line
        if " fusion(" not in line and (into_loops or " while(" not in line):
            called = re.search(
                r"(?:body|to_apply|calls|computations)=\{?((?:%[\w.-]+(?:, )?)+)", line
            )
            for inner in re.findall(r"%[\w.-]+", called[1]) if called else ():
                yield from reachable(parts, inner, into_loops)


def is_waiting(line: str) -> bool:
    """Without a known length, the host must fetch the loop's condition in every turn."""
    return " while(" in line and "known_trip_count" not in line


def examine(name: str, case: Case, device: Any) -> tuple[list[Any], list[str]]:
    """A row of the table, and what is wrong."""
    from jaxga._compiler import programs, xla
    from jaxga._compiler.staging import Staged
    from jaxga.backend import threads

    staged, compiled = Staged(case.function, case.shared, case.row, "gpu"), {}

    def bytes_at(width: int) -> int:
        with xla.tracing("gpu"):
            compiled[width] = programs.lower(staged, programs.Tile(width, True), device).compile()
        return programs.bytes_of_call(compiled[width])

    width = threads.side_by_side(RUNS, BUDGET, bytes_at).width
    text, needed = compiled[width].as_text(), programs.bytes_of_call(compiled[width])
    parts = computations(text)
    bodies = [re.search(r"body=(%[\w.-]+)", each)[1] for each in filter(is_waiting, parts["ENTRY"])]
    main = max(bodies, key=lambda body: len(list(reachable(parts, body, into_loops=True))))
    block = getattr(case.shared, "block", 1)
    if block > 1:  # the compiled code must have it as a loop of known length
        (loop,) = (line for line in parts[main] if f'"known_trip_count":{{"n":"{block}"}}' in line)
        main = re.search(r"body=(%[\w.-]+)", loop)[1]
    kernels = sum(map(bool, map(_KERNELS.search, reachable(parts, main, into_loops=False))))
    turn = list(reachable(parts, main, into_loops=True))
    waiting = sum(map(is_waiting, turn))
    copies = [line for line in turn if re.search(rf"= f64\[{width},256,\d+\]\S* copy\(", line)]
    faults = {
        "does not fit": needed > BUDGET,
        f"has {waiting} waiting loops": waiting > case.most_waiting,
        "calls a solver for each matrix": _ONE_MATRIX_AT_A_TIME.search(text),
        "copies the block of statistics": copies,
    }
    moved = width * case.moved(staged.outputs) / 2**20
    waits = (
        f"1 in {block}" if block > 1 else "each"
    ) + f", and {waiting} inner loop{'s' * (waiting > 1)}" * bool(waiting)
    row = [name, width, kernels, waits, f"{needed / 2**30:.2f}", f"{moved:.0f}"]
    return row, [f"{name} {fault}" for fault, is_found in faults.items() if is_found]


def main(folder: str, *chosen: str) -> None:
    nvcc = Path(folder, "nvidia", "cuda_nvcc").resolve()
    sys.path.append(folder)
    os.environ["JAX_PLATFORMS"], os.environ["JAXGA_CACHE_DIR"] = "cpu", "off"
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={nvcc} --xla_gpu_autotune_level=0"
    import jax
    from jax.experimental.topologies import get_topology_desc

    jax.devices()
    device = get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices[0]
    found = [examine(n, make(), device) for n, make in cases().items() if n in chosen or not chosen]
    header = ["program", "tile", "kernels", "turns that wait", "memory (GiB)", "moved (MiB)"]
    show(f"{RUNS:,} runs or curves on an A100", header, [row for row, _ in found])
    sys.exit("\n".join(fault for _, faults in found for fault in faults) or None)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
