"""Users' text, made safe to show."""


def printable(text: object) -> str:
    r"""Text that cannot steer a terminal.

    >>> print(printable("[bold]\x1b[2J"))
    [bold]\x1b[2J
    """
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))
