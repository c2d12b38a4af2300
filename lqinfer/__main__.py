import sys

from lqinfer.cli import main

sys.exit(main())
