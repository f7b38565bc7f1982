"""The `talglm` command. Nothing heavy is imported until a command runs, so that --help is instant."""

from talglm.cli.commands import app
from talglm.cli.signals import own_process


def main() -> None:
    """Run the command as a process of its own, which handles signals and always ends with its report."""
    with own_process():
        app(prog_name="talglm")
