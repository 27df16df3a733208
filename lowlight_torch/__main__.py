"""`python -m lowlight_torch`, which is also how `torchrun` starts the command."""

import sys

from lowlight_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
