"""What a user can say about an input when its content does not settle it."""

from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator

from fsh_stream.config import Options
from fsh_stream.errors import shown
from fsh_stream.units import unit_name

Format = Literal["lobster", "databento", "tardis", "binance", "quotes", "events", "messages"]
FORMATS: tuple[str, ...] = get_args(Format)
ROLES = (
    *("time", "date", "symbol", "type", "state", "bid_price", "bid_size", "ask_price", "ask_size"),
    *("kind", "action", "side", "price", "size", "order_id", "sequence", "snapshot", "last"),
)


def _parts(value: Any) -> Any:
    """Text with commas, or a list of such texts."""
    texts = [value] if isinstance(value, str) else value
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        return value
    return [part.strip() for text in texts for part in text.split(",") if part.strip()]


def _columns(value: Any) -> Any:
    value = _parts(value)
    if isinstance(value, list):
        if not all("=" in part for part in value):
            raise ValueError("write ROLE=COLUMN pairs, such as time=stamp,bid_price=bp")
        value = dict(part.split("=", 1) for part in value)
    if not isinstance(value, dict):
        return {} if value is None else value
    columns = {str(role).strip(): str(name).strip() for role, name in value.items()}
    if "ts" in columns:
        columns["time"] = columns.pop("ts")
    for role in columns:
        if role not in ROLES:
            raise ValueError(f"{shown(role)} is not a role; write ROLE=COLUMN with one of {', '.join(ROLES)}")
    return columns


def _encoding(name: str) -> str:
    try:
        b"\n\0\0\0".decode(name, "replace")
    except (LookupError, ValueError):
        raise ValueError(f"{shown(name)} is not a text encoding; try cp1252 or utf-16") from None
    return name


def _timezone(name: str) -> str:
    from zoneinfo import ZoneInfo

    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{shown(name)} is not a time zone; write one like America/New_York") from None
    return name


class FeedOptions(Options):
    """See docs/feeds.md for what each option means."""

    format: Format | None = None
    columns: Annotated[dict[str, str], BeforeValidator(_columns)] = {}  # noqa: RUF012 (pydantic copies it)
    symbols: Annotated[tuple[str, ...], BeforeValidator(_parts)] = ()
    time_unit: Annotated[str, AfterValidator(unit_name)] | None = None
    time_format: str | None = None
    timezone: Annotated[str, AfterValidator(_timezone)] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    skip_bad_rows: bool = False
