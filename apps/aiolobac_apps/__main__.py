import sys

from aiolobac_apps.main import main

if __name__ == "__main__":
    sys.exit(main())
