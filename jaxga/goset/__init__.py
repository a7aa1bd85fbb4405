"""GOSET under the manual's own names, so that a MATLAB script moves over line by line.

>>> GAP = gapdefault()
>>> GAP.mc_alg = 2
>>> type(GAP.algorithm().crossover).__name__
'Blend'
"""

from jaxga.goset.driver import gaoptimize, trimga
from jaxga.goset.parameters import GAP, gapdefault
from jaxga.goset.reports import distplot, paretoplot, reportplot

__all__ = ["GAP", "distplot", "gaoptimize", "gapdefault", "paretoplot", "reportplot", "trimga"]
