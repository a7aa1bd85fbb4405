"""The built-in models beside impedance.py and scikit-rf, and the cost of shared parameters.

python experiments/models.py [circuits] [spectra] [orders] [shared]

The public files are read from the folder that JAXGA_REFERENCE_DATA names.
"""

import os
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from timing import in_new_process, peak_gib, run_script, show, timed, timed_on_all_cores

# Each with a guess that was read off its Nyquist plot.
CIRCUITS = {
    "exampleData.csv": (
        "L0-R0-p(R1,C1)-p(R2-Wo1,C2)",
        [1e-7, 0.015, 0.007, 0.1, 0.01, 0.1, 100, 3],
    ),
    "Circuit1_EIS_1.z": ("R0-p(R1,C1)", [30, 45, 1e-5]),
    "Circuit3_EIS_1.z": ("R0-p(R1,C1)", [1500, 4600, 2e-8]),
    "exampleDataBioLogic.mpt": ("R0-p(R1,CPE1)", [65, 45, 1e-2, 0.9]),
    "exampleDataGamry.DTA": ("R0-p(R1,CPE1)-W1", [100, 4000, 1e-8, 0.8, 3000]),
}
RANDLES, TYPICAL = "R0-p(R1,CPE1)-W1", np.array([10, 100, 1e-5, 0.85, 30])
HERTZ, SPECTRA = np.geomspace(1e-2, 1e5, 50), 256


def public(name: str) -> list[Any]:
    import jaxga

    return jaxga.read_curves(
        Path(os.environ["JAXGA_REFERENCE_DATA"], "frequency", name), "transfer"
    )


def impedance_py(circuit: str, guess: Any, hertz: np.ndarray, ohms: np.ndarray) -> float:
    """Its sum of squared relative errors, which is what `Circuit` minimises."""
    from impedance.models.circuits import CustomCircuit

    peer = CustomCircuit(circuit, initial_guess=list(map(float, guess)))
    peer.fit(hertz, ohms, weight_by_modulus=True)
    return float(np.sum(np.abs(peer.predict(hertz) / ohms - 1) ** 2))


def circuits() -> None:
    import jaxga

    rows = []
    for name, (circuit, guess) in CIRCUITS.items():
        (curve,) = public(name)
        fit = jaxga.fit(jaxga.models.Circuit(circuit), curve, progress=False)
        theirs = impedance_py(circuit, guess, curve.x, curve.y)
        rows.append((name, circuit, f"{fit.rss:.6g}", f"{theirs:.6g}", fit.status))
    show("Sums of squares", ["file", "circuit", "jaxga", "impedance.py, guided", "status"], rows)


def noisy_spectra() -> np.ndarray:
    rng, s = np.random.default_rng(0), 2j * np.pi * HERTZ
    spread = np.exp(rng.uniform(-1, 1, (SPECTRA, 5)) * [1, 1, 1, 0.1, 1])
    series, transfer, size, exponent, sigma = (TYPICAL * spread).T[..., None]
    ohms = series + 1 / (1 / transfer + size * s**exponent) + sigma * (1 - 1j) / np.sqrt(s.imag)
    return ohms * (1 + rng.normal(0, 0.005, (*ohms.shape, 2)) @ [1, 1j])


def guided_fit(ohms: np.ndarray) -> float:
    return impedance_py(RANDLES, TYPICAL, HERTZ, ohms)


def spectra_side(library: str) -> dict[str, Any]:
    if library == "impedance.py":
        return timed_on_all_cores(guided_fit, noisy_spectra())
    import jaxga

    model, ohms = jaxga.models.Circuit(RANDLES), noisy_spectra()
    return timed(lambda: jaxga.fit(model, HERTZ, ohms, progress=False).rss.tolist())


def spectra() -> None:
    sides = {name: in_new_process(spectra_side, name) for name in ("jaxga", "impedance.py")}
    best = np.min([side["value"] for side in sides.values()], axis=0)
    rows = [
        (name, side["warm"], side["cold"], f"{np.mean(side['value'] <= best * (1 + 1e-6)):.1%}")
        for name, side in sides.items()
    ]
    show(
        f"{SPECTRA} spectra of {RANDLES}", ["library", "warm (s)", "cold (s)", "at the best"], rows
    )


def resonant(order: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    rng, hertz = np.random.default_rng(order), np.linspace(1e8, 3e9, points)
    s, pairs = 2j * np.pi * hertz[:, None], order // 2
    poles = 2 * np.pi * rng.uniform(2e8, 3e9, pairs) * (1j - rng.uniform(0.003, 0.03, pairs))
    residues = poles.real * (rng.normal(size=(pairs, 2)) @ [0.3, 0.3j])
    clean = np.sum(residues / (s - poles) + residues.conj() / (s - poles.conj()), axis=1) + 0.2
    return hertz, clean + rng.normal(0, 0.002, (points, 2)) @ [1, 1j]


def orders() -> None:
    import skrf

    import jaxga

    names = "190ghz_tx_measured.S2P", "ring slot measured.s1p"
    cases = {f"{name} {c.name}": (c.x, c.y) for name in names for c in public(name)}
    cases |= {f"order {o}, {p:,} points": resonant(o, p) for o, p in ((44, 205), (100, 1001))}
    rows = []
    for name, (hertz, response) in cases.items():
        began = time.perf_counter()
        fit = jaxga.fit(jaxga.models.Rational(), hertz, response, progress=False)
        between = time.perf_counter()
        band = skrf.Frequency.from_f(hertz, unit="hz")
        peer = skrf.vectorFitting.VectorFitting(skrf.Network(frequency=band, s=response))
        with warnings.catch_warnings(action="ignore"):
            peer.auto_fit()
        seconds = between - began, time.perf_counter() - between
        fitted = fit.predict(hertz), peer.get_model_response(0, 0, hertz)
        errors = [f"{np.linalg.norm(f - response) / np.linalg.norm(response):.3%}" for f in fitted]
        rows.append((name, fit.model.order, peer.get_model_order(peer.poles), *errors, *seconds))
    header = ["data", "order", "scikit-rf's", "error", "scikit-rf's", "seconds", "scikit-rf's"]
    show("Rational() beside auto_fit", header, rows)


def shared_side(count: int) -> dict[str, Any]:
    import jaxga

    rng, volts, model = (
        np.random.default_rng(0),
        np.linspace(0.35, 0.95, 36),
        jaxga.models.Shockley(),
    )
    amps = model(volts, {"Is": 10 ** rng.uniform(-12, -8, (count, 1)), "n": 1.6, "Rs": 3.0})
    amps = amps * np.exp(rng.normal(0, 0.02, amps.shape))

    def work() -> float:
        return jaxga.fit(model, volts, amps, shared=["n", "Rs"], progress=False).stderr["n"][0]

    return timed(work) | {"peak": peak_gib()}


def shared() -> None:
    sides = {count: in_new_process(shared_side, count) for count in (100, 1000, 10_000)}
    rows = [(count, s["warm"], s["peak"], s["value"]) for count, s in sides.items()]
    show("Diodes that share n and Rs", ["curves", "warm (s)", "peak (GiB)", "error of n"], rows)


if __name__ == "__main__":
    run_script(globals(), {each.__name__: each for each in (circuits, spectra, orders, shared)})
