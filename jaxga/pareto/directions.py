"""Evenly spread directions in objective space."""

import itertools
import math

import numpy as np


def simplex_lattice(objectives: int, most: int) -> np.ndarray:
    """The finest lattice on the unit simplex with at most `most` points (Das and Dennis, 1998).

    The corners are always included.
    """
    divisions = 1
    while objectives > 1 and math.comb(divisions + objectives, objectives - 1) <= most:
        divisions += 1
    places = divisions + objectives - 1
    bars = np.array(list(itertools.combinations(range(places), objectives - 1)))
    return (np.diff(bars, axis=1, prepend=-1, append=places) - 1) / divisions
