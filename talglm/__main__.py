"""Runs the command, as `python -m talglm`."""

from talglm.cli import main

if __name__ == "__main__":
    main()
