"""Options that several commands take together, declared once as the fields of a dataclass."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

Command = Callable[..., None]


def option_group(group: type, **options: Any) -> Callable[[Command], Command]:
    """A decorator for commands that have one parameter of the dataclass `group`.

    Typer sees the fields in that parameter's place. `options` gives the `typer.Option` of each
    field whose annotation has none.
    """
    fields = [
        field.replace(annotation=Annotated[field.annotation, options[field.name]])
        if field.name in options
        else field
        for field in inspect.signature(group).parameters.values()
    ]

    def decorate(command: Command) -> Command:
        own = inspect.signature(command).parameters.values()
        (grouped,) = (parameter for parameter in own if parameter.annotation is group)
        flat = [
            each.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for parameter in own
            for each in (fields if parameter is grouped else [parameter])
        ]

        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            values = {field.name: arguments.pop(field.name) for field in fields}
            command(**arguments, **{grouped.name: group(**values)})

        # Typer reads both of these.
        wrapper.__dict__["__signature__"] = inspect.Signature(flat)
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
        return wrapper

    return decorate
