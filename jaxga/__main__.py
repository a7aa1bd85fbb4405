import sys

from jaxga.cli import main

sys.exit(main())
