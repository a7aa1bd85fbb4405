"""The lightest cantilever truss that carries its load, by the stiffness method.

Six square bays of steel bars hold 50 kN at the tip. Each bay has one cross-section for its two
chords and one for its web, and each design takes one linear solve for 24 displacements.
"""

import jax.numpy as jnp
import numpy as np

import jaxga

BAYS, MODULUS, DENSITY = 6, 210e9, 7850.0
LOAD, MOST_STRESS, MOST_SAG = 50e3, 160e6, 0.02

# Two joints at the wall, and then a lower and an upper one for each bay, in metres.
JOINTS = np.array([(bay, height) for bay in range(BAYS + 1) for height in (0, 1)], float)
# Of each bay: the chords, and then the web of two diagonals and a post.
PATTERN, IS_WEB = np.array([(0, 2), (1, 3), (0, 3), (1, 2), (2, 3)]), np.array([0, 0, 1, 1, 1])
BARS = np.concatenate([PATTERN + 2 * bay for bay in range(BAYS)])
SECTION_OF_BAR = np.concatenate([IS_WEB + 2 * bay for bay in range(BAYS)])

SPANS = JOINTS[BARS[:, 1]] - JOINTS[BARS[:, 0]]
LENGTHS = np.linalg.norm(SPANS, axis=1)
ENDS = np.eye(len(JOINTS))[BARS[:, 1]] - np.eye(len(JOINTS))[BARS[:, 0]]
# From the displacements of the free joints to how much each bar stretches.
STRETCH = (ENDS[:, 2:, None] * (SPANS / LENGTHS[:, None])[:, None]).reshape(len(BARS), -1)
FORCES = -LOAD * np.eye(4 * BAYS)[-3]


def mass_and_excess(areas):
    """The mass in kg, and the share by which each stress and the sag exceed their limits."""
    areas = areas[SECTION_OF_BAR]
    stiffness = (STRETCH.T * (MODULUS * areas / LENGTHS)[None]) @ STRETCH
    displacements = jnp.linalg.solve(stiffness, FORCES)
    stresses = MODULUS * (STRETCH @ displacements) / LENGTHS
    shares = jnp.append(jnp.abs(stresses) / MOST_STRESS, -displacements[-3] / MOST_SAG)
    return DENSITY * areas @ LENGTHS, shares - 1


problem = jaxga.Problem(
    mass_and_excess, jaxga.Log(1e-5, 1e-2, shape=2 * BAYS), constraints=True, name="Truss"
)


def plot(result, ax):
    areas = result.best().x[SECTION_OF_BAR]
    for bar, area in zip(BARS, areas, strict=True):
        ax.plot(*JOINTS[bar].T, color="C0", linewidth=0.5 + 6 * area / areas.max())
    ax.set(xlabel="metres", aspect="equal", title=f"{problem.name}, {result.best().fun:.1f} kg")
