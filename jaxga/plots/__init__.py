"""Matplotlib views of results. Each draws on `ax`, or on a new figure, and returns the axes."""

from jaxga.plots.comparisons import convergence, critical_difference, ecdf, heatmap, sweep
from jaxga.plots.fronts import pareto
from jaxga.plots.genes import gene_histograms, genes, population
from jaxga.plots.progress import band, history

__all__ = [
    "band",
    "convergence",
    "critical_difference",
    "ecdf",
    "gene_histograms",
    "genes",
    "heatmap",
    "history",
    "pareto",
    "population",
    "sweep",
]
