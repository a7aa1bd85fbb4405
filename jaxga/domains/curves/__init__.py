"""Any y against x."""

from jaxga.domains.base import Domain
from jaxga.io.curves.columns import Reading

DOMAIN = Domain(Reading(), "any y against x", "X,Y", "lorentzian")
