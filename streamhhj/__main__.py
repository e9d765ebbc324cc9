import sys

from streamhhj.cli import main

sys.exit(main())
