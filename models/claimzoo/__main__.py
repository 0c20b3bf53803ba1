"""Run the command line as ``python -m claimzoo``."""

from claimzoo.cli import run

if __name__ == "__main__":
    run()
