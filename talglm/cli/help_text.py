"""Typer's commands, with plainer help and with talglm's rule for correcting a name."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

from talglm.errors import correction

_FOREIGN_FLAGS = {
    **dict.fromkeys(("subset", "where", "query"), "Choose rows with --filter."),
    **dict.fromkeys(("var-weights", "sample-weight"), "Write --weights."),
}


def _hide_types(parameters: list[Any]) -> None:
    """Hide the `<bool>` and `<list[str]>` that Typer shows beside switches and arguments."""
    for parameter in parameters:
        if parameter.param_type_name == "argument" or parameter.is_flag:
            parameter.display_type_rich = lambda ctx: None


class Command(TyperCommand):
    """A command whose help shows no Python types, and which advises on an unknown flag."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Write the help."""
        _hide_types(self.get_params(ctx))
        super().format_help(ctx, formatter)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the flags, with talglm's own advice for an unknown one."""
        try:
            return super().parse_args(ctx, args)
        except Exception as error:  # NoSuchOption, which is click's in some versions and private in others
            if hasattr(error, "possibilities"):  # they would offer --offset for --subset
                self._reword(error, ctx)
            raise

    def _reword(self, error: Any, ctx: Any) -> None:
        """Replace click's guesses by a correction of the spelling, or by advice for another tool's name."""
        names = [name for parameter in self.get_params(ctx) for name in parameter.opts]
        flags = [name for name in names if name.startswith("--")]
        advice = _FOREIGN_FLAGS if "--filter" in flags else None
        error.message = f"{error.message.rstrip('.')}. {correction(error.option_name, flags, advice)}"
        error.possibilities = None


class CommandGroup(TyperGroup):
    """The `talglm` command itself, whose help shows no Python types."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Write the help."""
        _hide_types(self.get_params(ctx))
        super().format_help(ctx, formatter)
