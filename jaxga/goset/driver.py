"""`gaoptimize` and `reportplot`."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga import Result, maximize, plots
from jaxga.goset.parameters import GAP
from jaxga.io.settings import one_of, whole_number
from jaxga.plots.canvas import literal


def gaoptimize(fitness: Callable[..., Any], gap: GAP, data: Any = None, **options: Any) -> Result:
    """Maximise `fitness(x)`, or `fitness(x, data)`, as the manual's main routine does.

    With `ev_ssd` it is `fitness(x, age, mfit, region[, data])`, and with `ev_bev` each individual
    is a column. Other options are those of `jaxga.maximize`, such as `runs`, `host` or `resume`.
    """
    in_columns, with_details = (
        bool(one_of(f"GAP.{n}", getattr(gap, n), (0, 1))) for n in ("ev_bev", "ev_ssd")
    )
    reports = one_of("GAP.rp_lvl", gap.rp_lvl, (-1, 0, 1)) >= 0
    every = whole_number("GAP.rp_gbr", gap.rp_gbr, 1)
    translated = {
        "generations": whole_number("GAP.fp_ngen", gap.fp_ngen),
        "data": data,
        "vectorized": in_columns,
        "context": with_details,
        "report": every if reports else None,
        "callback": (lambda result: gap.rp_crh(result, gap)) if callable(gap.rp_crh) else None,
        "callback_every": every,
    }
    objective = _adapted(fitness, in_columns, with_details, gap.fp_nobj)
    return maximize(objective, gap.space(), gap.algorithm(), **translated | options)


def _adapted(fitness: Any, in_columns: bool, with_details: bool, objectives: int) -> Any:
    @functools.wraps(fitness)
    def objective(x: Any, *extra: Any) -> Any:
        if with_details:
            *extra, context = extra  # type: ignore[assignment]
            extra = (context.age, context.previous.T, context.region + 1, *extra)
        value = fitness(x.T if in_columns else x, *extra)
        rows = value if isinstance(value, tuple | list) else None
        found = len(rows) if rows else np.size(value) // (len(x) if in_columns else 1)
        if found != objectives:
            raise ValueError(f"GAP.fp_nobj is {objectives}, but the fitness has {found} value(s)")
        return value.T if in_columns and rows is None else value

    return objective


def reportplot(result: Result, gap: GAP, figure: Any = None) -> Any:
    """The manual's report, as the `op_`, `dp_` and `pp_` fields set it up. Returns the figure."""
    listed, front = (np.ravel(each).astype(int) - 1 for each in (gap.op_list, gap.pp_list))
    rows = len(listed) + bool(len(front))
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(
            figsize=(11 if len(listed) else 6, 4.2 * max(rows, 1)), layout="constrained"
        )
    grid = figure.add_gridspec(max(rows, 1), 2)

    def setting(name: str, objective: int) -> int:
        values = np.ravel(getattr(gap, name))
        return values[min(objective, len(values) - 1)]

    for row, objective in enumerate(listed):
        left, right = figure.add_subplot(grid[row, 0]), figure.add_subplot(grid[row, 1])
        if one_of("GAP.dp_type", gap.dp_type, (1, 2)) == 1:
            plots.genes(result, left, objective=objective, most=gap.dp_np)
        else:
            plots.gene_histograms(result, left, objective=objective, bins=gap.dp_res)
        plots.history(result, right, objective=objective, log=setting("op_style", objective) == 0)
        _orient(right.yaxis, setting("op_sign", objective))
    if len(front):
        labels = (gap.pp_xl, gap.pp_yl, gap.pp_zl)
        ax = plots.pareto(
            result, figure.add_subplot(grid[-1, :]), objectives=front.tolist(), labels=labels
        )
        ax.set_title(literal(gap.pp_title))
        limits = np.reshape(gap.pp_axis, (-1, 2))
        for place, (name, objective) in enumerate(zip("xyz", front, strict=False)):
            sign = setting("pp_sign", objective)
            if setting("pp_style", objective) == 0:
                smallest = np.nanmin(np.abs(np.where(result.fun == 0, np.nan, result.fun)))
                getattr(ax, f"set_{name}scale")("symlog", linthresh=smallest)
            if place < len(limits):
                ax.set(**{f"{name}lim": sorted(sign * limits[place])})
            _orient(getattr(ax, f"{name}axis"), sign)
    return figure


def _orient(axis: Any, sign: int) -> None:
    """Show a negated fitness as the quantity that it stands for."""
    if sign < 0:
        axis.set_inverted(True)
        axis.set_major_formatter(lambda value, _: f"{0 - value:g}")
