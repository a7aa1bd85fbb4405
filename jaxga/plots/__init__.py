"""Matplotlib views of a `Result`. Each draws on `ax`, or on a new figure, and returns the axes."""

from jaxga.plots.convergence import band, history
from jaxga.plots.fronts import pareto
from jaxga.plots.genes import gene_histograms, genes, population
from jaxga.plots.sweeps import sweep

__all__ = ["band", "gene_histograms", "genes", "history", "pareto", "population", "sweep"]
