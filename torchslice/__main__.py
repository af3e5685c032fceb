"""`python -m torchslice` is the `torchslice` command."""

from torchslice.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
