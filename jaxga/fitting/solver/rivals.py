"""Other minima that fit about as well. It works on one curve, in JAX or in NumPy."""

import numpy as np

from jaxga._core.arrays import Numbers, module_of

# A rival is worse by less than this χ², which is 95%, and this many standard errors away.
MOST_GAP, _LEAST_DISTANCE = 3.84, 3.0
SAME_CHI2 = 1e-3


def is_apart(values: Numbers, errors: Numbers, others: Numbers) -> Numbers:
    """Which parameters of each of the `others` differ clearly."""
    reach = _LEAST_DISTANCE * errors + 1e-5 * module_of(values).abs(values)
    return (abs(others - values[None]) > reach[None]) & (errors > 0)[None]


def are_rivals(
    values: Numbers, errors: Numbers, identifiable: Numbers, others: Numbers, gaps: Numbers
) -> Numbers:
    """Of `others`, whose χ² is higher by `gaps`. The same terms in another order are none."""
    xp = module_of(values)
    # Each value may have a partner, but for its sign, or for half turns of a phase.
    offsets = xp.stack([others, -others])[:, :, None, :] - values[None, None, :, None]
    turned = [abs(offsets - half * xp.round(offsets / half)) for half in (np.pi, 180)]
    slack = (errors / 50 + 1e-6 * xp.abs(values))[None, None, :, None]
    is_relabelled = (xp.minimum(*turned) <= slack).any(axis=(0, 3)).all(axis=1)
    is_twin = (xp.abs(gaps) < SAME_CHI2) & (is_relabelled | ~identifiable.all())
    return (gaps < MOST_GAP) & is_apart(values, errors, others).any(axis=1) & ~is_twin
