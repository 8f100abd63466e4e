"""How logs write names, and what they call the things that the scenario does not name."""


def short_name(incarnation: str) -> str:
    """Of a load generator or a monitor."""
    return incarnation[:6]


def request_id(sender: str, number: int) -> str:
    """The padding keeps a search for one id from finding others."""
    return f"{short_name(sender)}-{number:06d}"


def escaped(text: str) -> str:
    """Escape control characters, so that outside text can forge no line or terminal command."""
    return text if text.isprintable() else ascii(text)[1:-1]
