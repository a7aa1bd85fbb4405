"""Matplotlib views of a `Result`. Each draws on `ax`, or on a new figure, and returns the axes."""

from jaxga.plots.convergence import band, history, sweep
from jaxga.plots.fronts import pareto
from jaxga.plots.genes import gene_histograms, genes, population

__all__ = ["band", "gene_histograms", "genes", "history", "pareto", "population", "sweep"]
