"""How sure a finished fit is: intervals of its parameters, and bands around its curve."""
