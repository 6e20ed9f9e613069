"""``python -m hpcda``"""

import sys

from hpcda.cli.main import main

sys.exit(main())
