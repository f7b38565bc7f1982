"""The `talglm` command. Nothing heavy is imported until a command runs, so that --help is instant."""

from talglm.cli.commands import app
from talglm.cli.outcome import own_process


def main() -> None:
    with own_process():
        app(prog_name="talglm")
