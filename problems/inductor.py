"""A filter inductor on a gapped core of two U halves: mass against loss.

It must give 1 mH while it carries 10 A with a ripple of 2 A at 20 kHz. The materials have round,
typical figures, which are not those of any maker's product.
"""

import jax.numpy as jnp
import numpy as np

import jaxga

INDUCTANCE, CURRENT, RIPPLE, HERTZ = 1e-3, 10.0, 2.0, 20e3
MOST_FILL, MOST_RISE, COOLING = 0.45, 60.0, 12.0  # a share, K, and W/m²K
MU0 = 4e-7 * np.pi

# The loss in W/m³ is k f^a B^b, at the amplitude B of the ripple.
CORES = {
    "ferrite": {"mu": 2300.0, "most_flux": 0.33, "density": 4800.0, "k": 3.2, "a": 1.46, "b": 2.75},
    "amorphous": {
        "mu": 6000.0,
        "most_flux": 1.3,
        "density": 7180.0,
        "k": 1.4,
        "a": 1.51,
        "b": 1.74,
    },
    "silicon steel": {
        "mu": 4000.0,
        "most_flux": 1.6,
        "density": 7650.0,
        "k": 4.0,
        "a": 1.55,
        "b": 1.9,
    },
}
WIRES = {
    "copper": {"resistivity": 2.1e-8, "density": 8960.0},
    "aluminium": {"resistivity": 3.4e-8, "density": 2700.0},
}

# Lengths are in metres, and the wire's cross-section in square metres.
SPACE = {
    "core": jaxga.Choice(CORES),
    "wire": jaxga.Choice(WIRES),
    "turns": jaxga.Integer(10, 300),
    "section": jaxga.Log(5e-7, 3e-5),
    "leg": jaxga.Log(5e-3, 5e-2),
    "width": jaxga.Log(5e-3, 8e-2),
    "height": jaxga.Log(1e-2, 0.15),
    "gap": jaxga.Log(1e-4, 1e-2),
}


def design(x):
    core, wire, turns, leg, gap = x["core"], x["wire"], x["turns"], x["leg"], x["gap"]
    path = 2 * (x["width"] + x["height"]) + 4 * leg
    # Each leg has half of the gap, and the flux fringes around it.
    reluctance = path / (MU0 * core["mu"] * leg**2) + gap / (MU0 * (leg + gap / 2) ** 2)
    inductance = turns**2 / reluctance
    flux = turns * (CURRENT + RIPPLE / 2) / (reluctance * leg**2)
    swing = turns * (RIPPLE / 2) / (reluctance * leg**2)

    length = turns * (4 * leg + np.pi * x["width"] / 2)  # on both legs
    wire_loss = wire["resistivity"] * length / x["section"] * (CURRENT**2 + RIPPLE**2 / 12)
    loss = wire_loss + core["k"] * HERTZ ** core["a"] * swing ** core["b"] * path * leg**2
    mass = core["density"] * path * leg**2 + wire["density"] * length * x["section"]

    sides = 2 * (x["width"] + leg), x["height"] + 2 * leg, x["width"] + leg
    rise = loss / (2 * COOLING * (sides[0] * sides[1] + (sides[0] + sides[1]) * sides[2]))
    shares = {
        "inductance": INDUCTANCE / inductance,
        "flux": flux / core["most_flux"],
        "fill": turns * x["section"] / (x["width"] * x["height"] * MOST_FILL),
        "heat": rise / MOST_RISE,
        "gap": gap / (0.5 * jnp.minimum(leg, x["height"])),
    }
    excess = {name: share - 1 for name, share in shares.items()}
    return {"mass": mass, "loss": loss}, excess, {"henry": inductance, "tesla": flux, "rise": rise}


problem = jaxga.Problem(design, SPACE, constraints=True, has_aux=True, name="Inductor")
