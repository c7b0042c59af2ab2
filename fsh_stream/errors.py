"""The errors that bad input raises. The command line prints any `InputError` and exits 2."""

from typing import Any


class InputError(ValueError):
    """Something the user gave cannot be used. The text names the place and the cause."""


class ConfigError(InputError):
    """An option is unknown or out of range."""


class CheckpointError(InputError):
    """Stored state is damaged, too new, or was made under another config."""


class MessageError(InputError):
    """One message is refused.

    `reason` is a short code to count by, `cause` a sentence, and `row` the place in a batch.
    """

    def __init__(self, reason: str, cause: str, row: int | None = None) -> None:
        super().__init__(cause if row is None else f"row {row}: {cause}")
        self.reason, self.cause, self.row = reason, cause, row

    def at_row(self, row: int) -> "MessageError":
        return MessageError(self.reason, self.cause, row)

    def __reduce__(self) -> tuple[Any, ...]:
        return MessageError, (self.reason, self.cause, self.row)


def shown(value: object) -> str:
    """A user's value for an error text, cut short."""
    text = repr(value) if not isinstance(value, int) or abs(value) < 10**40 else "a huge integer"
    return text if len(text) <= 60 else text[:57] + "..."
