"""Where a fitted network would give out more energy than it takes in."""

import numpy as np

from jaxga.fitting.models import terms
from jaxga.fitting.models.realisation import Network

_ROUNDING = 1e-9


def violations(network: Network) -> list[tuple[float, float]]:
    """Bands in hertz, from 0 to infinity, found on a grid that is finest around each pole."""
    hertz = _grid(network)
    is_active = _excess(network, hertz) > _ROUNDING
    changes = np.flatnonzero(is_active[1:] != is_active[:-1])
    below, above = hertz[changes], hertz[changes + 1]
    for _ in range(30):
        middle = np.sqrt(below * above)
        is_like_below = (_excess(network, middle) > _ROUNDING) == is_active[changes]
        below, above = (
            np.where(is_like_below, middle, below),
            np.where(is_like_below, above, middle),
        )
    edges = [0.0] * bool(is_active[0]) + below.tolist() + [np.inf] * bool(is_active[-1])
    return list(zip(edges[::2], edges[1::2], strict=True))


def _excess(network: Network, hertz: np.ndarray) -> np.ndarray:
    """Above 0 where a wave can come out larger, or a current can meet a negative resistance."""
    matrices = np.array([[terms.response(hertz, each) for each in row] for row in network.matrix])
    matrices = np.moveaxis(matrices, -1, 0)
    largest = np.linalg.norm(matrices, 2, axis=(1, 2))
    if network.quantity == "S":
        return largest - 1
    hermitian = (matrices + matrices.conj().swapaxes(1, 2)) / 2
    return -np.linalg.eigvalsh(hermitian)[:, 0] / (largest + 1e-300)


def _grid(network: Network) -> np.ndarray:
    entries = [params for row in network.matrix for params in row]

    def gathered(name: str) -> np.ndarray:
        return np.concatenate([np.ravel(params.get(name, ())) for params in entries])

    centres, dampings = np.unique([gathered("frequency"), gathered("damping")], axis=1)
    delays = gathered("delay")
    corners = np.r_[centres, 1 / (2 * np.pi * np.r_[gathered("tau"), delays[delays > 0]])]
    low, high = (corners.min() / 1e6, corners.max() * 1e6) if len(corners) else (1e-6, 1e15)
    widths = np.sinh(np.linspace(-4, 4, 81))
    around = centres[:, None] * np.exp(np.minimum(dampings, 0.1)[:, None] * widths)
    return np.unique(
        np.r_[np.geomspace(low, high, int(100 * np.log10(high / low))), around.ravel()]
    )
