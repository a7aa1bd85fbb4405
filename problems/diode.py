"""Fit v = a i + (b i)^c to a measured power diode, by mean relative error.

The 36 points are those of a Fuji 6MBI 30L-060 module, from section 7.3 of the GOSET 2.3 manual
(Sudhoff and Lee, Purdue University). The manual's parameters score 0.085542. The model is 0 V at
no current, so the first three points always contribute 3/36.
"""

import jax.numpy as jnp
import numpy as np

import jaxga

# fmt: off
VOLTS = np.array([
    0.3130, 0.4145, 0.5154, 0.6140, 0.7120, 0.8056, 0.8942, 0.9649, 1.0405, 1.1092, 1.1722, 1.1811,
    1.2178, 1.2548, 1.2844, 1.3122, 1.3412, 1.3654, 1.3888, 1.4134, 1.4345, 1.4570, 1.4768, 1.4955,
    1.5160, 1.5358, 1.5527, 1.5716, 1.5885, 1.6065, 1.6229, 1.6389, 1.6565, 1.6720, 1.6880, 1.7054,
])
AMPS = np.array([
    0, 0, 0, 0.040, 0.1495, 0.3915, 0.8345, 1.4103, 2.318, 3.468, 4.834, 5.032,
    6.004, 7.087, 8.036, 9.000, 10.052, 11.029, 11.990, 13.064, 14.028, 15.086, 16.051, 17.007,
    18.066, 19.030, 19.948, 21.01, 22.02, 23.08, 24.04, 25.00, 26.05, 27.00, 27.97, 29.02,
])
# fmt: on


def voltage(genes, amps):
    # Written with exp and log: it is far faster than a power, and its gradient at 0 A is finite.
    log_amps = jnp.log(jnp.where(amps > 0, amps, 1.0))
    junction = jnp.exp(genes["c"] * (jnp.log(genes["b"]) + log_amps))
    return genes["a"] * amps + jnp.where(amps > 0, junction, 0.0)


def error(genes):
    return jnp.mean(jnp.abs(1 - voltage(genes, AMPS) / VOLTS))


problem = jaxga.Problem(error, {name: jaxga.Log(1e-6, 1e3) for name in "abc"}, name="Power diode")


def plot(result, ax):
    amps = np.linspace(0.01, AMPS.max(), 400)
    ax.plot(VOLTS, AMPS, "o", markersize=4, label="measured")
    ax.plot(voltage(result.best().x, amps), amps, label="v = a i + (b i)^c")
    ax.set(xlabel="voltage (V)", ylabel="current (A)", title=problem.name)
    ax.legend()
