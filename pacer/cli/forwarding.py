"""Lets a command take a list of options, and get them as the library's keywords without naming any."""

import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Annotated, Any, NamedTuple

from typer import Option

Keywords = dict[str, Any]


class Forwarded(NamedTuple):
    """An option that becomes a keyword of the library."""

    name: str
    kind: Any
    help: str
    default: Any = None
    metavar: str | None = None
    parse: Callable[[Any], Any] | None = None
    keyword: str | None = None
    """Where it is not the option's own name."""
    panel: str | None = None
    negatable: bool = False
    """A switch that also has a --no- form, and is None with neither."""

    def parameter(self) -> inspect.Parameter:
        word, plain_switch = self.name.replace("_", "-"), self.kind is bool and not self.negatable
        flag = f"--{word}/--no-{word}" if self.negatable else f"--{word}"
        option = Option(flag, help=self.help, metavar=self.metavar, rich_help_panel=self.panel)
        return inspect.Parameter(
            self.name,
            inspect.Parameter.KEYWORD_ONLY,
            default=False if plain_switch else self.default,
            annotation=Annotated[self.kind if plain_switch else self.kind | None, option],
        )


def panel(title: str | None, *options: Forwarded) -> dict[str, Forwarded]:
    """Options that the help shows together, by name."""
    return {option.name: option._replace(panel=title) for option in options}


def forwards(**groups: Iterable[Forwarded]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Shows each group's options in place of the command's parameter of that name, which gets those that have a
    value. The library's defaults stand for the rest."""
    listed = {name: list(options) for name, options in groups.items()}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        parameters = [
            parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for own in inspect.signature(command).parameters.values()
            for parameter in (
                [option.parameter() for option in listed[own.name]] if own.name in listed else [own]
            )
        ]

        @wraps(command)
        def with_options(**given: Any) -> None:
            keywords = {
                name: {
                    option.keyword or option.name: option.parse(text) if option.parse else text
                    for option in options
                    if (text := given.pop(option.name)) is not None and text != []
                    if text is not False or option.negatable
                }
                for name, options in listed.items()
            }
            command(**keywords, **given)

        with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return with_options

    return decorate
