import sys

from lgmm_ppl.cli import main

sys.exit(main())
