"""GOSET under the manual's own names, so that a MATLAB script moves over line by line.

>>> GAP = gapdefault()
>>> GAP.mc_alg = 2
>>> type(GAP.algorithm().crossover).__name__
'Blend'
"""

from jaxga.goset.driver import gaoptimize, reportplot
from jaxga.goset.parameters import GAP, gapdefault

__all__ = ["GAP", "gaoptimize", "gapdefault", "reportplot"]
