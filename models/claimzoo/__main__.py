"""Run the command line as ``python -m claimzoo``."""

from claimzoo.cli import app

if __name__ == "__main__":
    app(prog_name="claimzoo")
