"""GAOT's Table III, Seshadri's MOP1 and MOP2, and vgGA's five demonstrations.

    python experiments/reproduce.py [gaot] [nsga2] [vgga]

Tables are printed, and figures go to results/.
"""

from pathlib import Path

from sources import gaot, nsga2, vgga
from timing import run_script

if __name__ == "__main__":
    figures = Path("results")
    figures.mkdir(exist_ok=True)
    modules = {"gaot": gaot, "nsga2": nsga2, "vgga": vgga}
    run_script(
        {}, {name: lambda m=module: m.reproduce(figures) for name, module in modules.items()}
    )
