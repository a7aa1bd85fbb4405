"""The Pareto front of each run, from its last population or from its archive."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxga.results.result import Result


def fronts_of(result: "Result", members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and the costs of each front, padded with NaN in a batch."""
    import moocore

    arrays = result._arrays
    costs = arrays["population.objectives"]
    usable = (result.population_violation == 0) & (costs[..., 0] < np.inf)
    is_archived = "archive.found" in arrays
    if is_archived:
        is_filled = (
            np.arange(arrays["archive.values"].shape[-2]) < arrays["archive.found"][..., None]
        )
        members = np.concatenate([arrays["archive.values"], members], axis=-2)
        costs = np.concatenate([arrays["archive.objectives"], costs], axis=-2)
        usable = np.concatenate([is_filled, usable], axis=-1)
    fronts = {}
    for run in np.ndindex(result.shape):
        kept = np.flatnonzero(usable[run])
        if len(kept) > 1:
            kept = kept[moocore.is_nondominated(np.nan_to_num(costs[run][kept]))]
        fronts[run] = kept[np.lexsort(costs[run][kept].T[::-1])]
    is_tight = is_archived or not result.shape
    length = max(map(len, fronts.values()), default=0) if is_tight else costs.shape[-2]
    values, best = (
        np.full((*result.shape, length, each.shape[-1]), np.nan, each.dtype)
        for each in (members, costs)
    )
    for run, kept in fronts.items():
        values[run][: len(kept)], best[run][: len(kept)] = members[run][kept], costs[run][kept]
    return values, best


def unarchived(result: "Result") -> int:
    """The most points of any run for which its archive had no room."""
    arrays = result._arrays
    if "archive.found" not in arrays:
        return 0
    return max(int(arrays["archive.found"].max()) - arrays["archive.values"].shape[-2], 0)
