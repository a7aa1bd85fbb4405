"""Classic constrained and mixed-integer design problems, each with its best known value."""

import jax.numpy as jnp

from jaxga import Integer, Problem
from jaxga.benchmarks import rosenbrock


def welded_beam(x):
    weld, length, height, width = x
    load, overhang, young, shear_modulus = 6000, 14, 30e6, 12e6
    direct = load / (2**0.5 * weld * length)
    radius = jnp.sqrt(length**2 / 4 + ((weld + height) / 2) ** 2)
    inertia = 2 * 2**0.5 * weld * length * (length**2 / 12 + ((weld + height) / 2) ** 2)
    twist = load * (overhang + length / 2) * radius / inertia
    shear = jnp.sqrt(direct**2 + direct * twist * length / radius + twist**2)
    buckling = 4.013 * young * height * width**3 / (6 * overhang**2)
    buckling *= 1 - height / (2 * overhang) * (young / (4 * shear_modulus)) ** 0.5
    limits = [
        shear / 13600 - 1,
        6 * load * overhang / (width * height**2) / 30000 - 1,
        4 * load * overhang**3 / (young * height**3 * width) / 0.25 - 1,
        weld - width,
        0.125 - weld,
        1 - buckling / load,
    ]
    return 1.10471 * weld**2 * length + 0.04811 * height * width * (overhang + length), limits


def pressure_vessel(x):
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = jnp.pi * radius**2 * (length + 4 / 3 * radius)
    return cost, [0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000]


def spring(x):
    wire, coil, turns = x
    stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (
        5108 * wire**2
    )
    limits = [
        1 - coil**3 * turns / (71785 * wire**4),
        stress - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]
    return (turns + 2) * coil * wire**2, limits


def mixed_ellipsoid(x):
    """Five integer and five real genes, coupled through running sums; 0 at (3, ..., 3)."""
    return jnp.sum(10 ** jnp.linspace(0, 3, 10) * jnp.cumsum(x - 3) ** 2)


PROBLEMS = {
    "welded beam": (
        Problem(welded_beam, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], constraints=True),
        1.724852,
    ),
    "pressure vessel": (
        Problem(pressure_vessel, [Integer(1, 99)] * 2 + [(10, 200)] * 2, constraints=True),
        6059.714,
    ),
    "spring": (Problem(spring, [(0.05, 2), (0.25, 1.3), (2, 15)], constraints=True), 0.0126652),
    "mixed-integer ellipsoid": (Problem(mixed_ellipsoid, [Integer(-10, 10), (-10, 10)] * 5), 0.0),
    "mixed-integer Rosenbrock": (Problem(rosenbrock, [Integer(-10, 10), (-10, 10)] * 5), 0.0),
}
