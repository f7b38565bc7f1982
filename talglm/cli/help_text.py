"""Typer's commands, with plainer help and with talglm's rule for correcting a name."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

from talglm.errors import correction

_FOREIGN_FLAGS = {
    **dict.fromkeys(("subset", "where", "query"), "Choose rows with --filter."),
    **dict.fromkeys(("var-weights", "sample-weight"), "Write --weights."),
}


def _hide_types(parameters: list[Any]) -> None:
    """Typer shows `<bool>` beside a switch and `<list[str]>` beside an argument, with no setting for it."""
    for parameter in parameters:
        if parameter.param_type_name == "argument" or parameter.is_flag:
            parameter.display_type_rich = lambda ctx: None


class Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _hide_types(self.get_params(ctx))
        super().format_help(ctx, formatter)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except Exception as error:  # NoSuchOption, which is click's in some versions and private in others
            if hasattr(error, "possibilities"):  # they would offer --offset for --subset
                self._reword(error, ctx)
            raise

    def _reword(self, error: Any, ctx: Any) -> None:
        flags = [name for each in self.get_params(ctx) for name in each.opts if name.startswith("--")]
        advice = _FOREIGN_FLAGS if "--filter" in flags else None
        error.message = f"{error.message.rstrip('.')}. {correction(error.option_name, flags, advice)}"
        error.possibilities = None


class CommandGroup(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _hide_types(self.get_params(ctx))
        super().format_help(ctx, formatter)
