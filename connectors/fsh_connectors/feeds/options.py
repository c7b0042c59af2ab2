"""What a user can say about an input when its content does not settle it."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from fsh_connectors.feeds.registry import FORMATS
from fsh_stream.config import Config, FieldNames, Options, TimeZone
from fsh_stream.errors import shown
from fsh_stream.units import unit_name

ROLES = (
    *("time", "date", "symbol", "venue", "type", "state", "bid_price", "bid_size", "ask_price", "ask_size"),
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


def _format(name: str) -> str:
    if name not in FORMATS:
        raise ValueError(f"{shown(name)} is none of {', '.join(FORMATS)}")
    return name


def _encoding(name: str) -> str:
    try:
        b"\n\0\0\0".decode(name, "replace")
    except (LookupError, ValueError):
        raise ValueError(f"{shown(name)} is not a text encoding; try cp1252 or utf-16") from None
    return name


class FeedOptions(Options):
    """How to read an input, where its content does not settle it.

    Parameters
    ----------
    format : str, optional
        A format of docs/feeds.md, such as "quotes". By default it is found from the content.
    columns : dict or str, optional
        The column for each role, by its name or its number from 1: ``"time=stamp,bid_price=2"``.
        An empty name leaves a role out. By default the usual names are looked for.
    symbols : str or sequence of str, optional
        The symbols to read. By default all.
    marks, covariates : str or sequence of str, optional
        The numeric columns to keep for the processor's options of these names.
    time_unit : str, optional
        The unit of times that are numbers, from "ns" to "d". By default that of a likely epoch, or seconds.
    time_format : str, optional
        How times are written, as for `strptime`, or "excel" for a spreadsheet's serial days.
        By default it is found from the first rows.
    timezone : str, optional
        The zone of times that name none. By default the vendor's, or else UTC.
    decimal : {"point", "comma"}, optional
        The decimal mark. By default the one that the numbers show.
    blank : {"empty", "unchanged"}, optional
        What a blank side of a quote means. By default the vendor's meaning, or the one that the rows show.
    encoding : str, optional
        The text encoding. By default UTF-8, or the one that the file marks.
    skip_bad_rows : bool, default False
        Count a bad row and leave it out, in place of raising `InputError`.
    live : bool, default False
        Pass a pipe's rows on as they come, once 20 lines have shown the format. By default they
        wait until there is a megabyte, which is faster.
    """

    format: Annotated[str, AfterValidator(_format)] | None = None
    columns: Annotated[dict[str, str], BeforeValidator(_columns)] = {}  # noqa: RUF012 (pydantic copies it)
    symbols: Annotated[tuple[str, ...], BeforeValidator(_parts)] = ()
    marks: FieldNames = ()
    covariates: FieldNames = ()
    time_unit: Annotated[str, AfterValidator(unit_name)] | None = None
    time_format: str | None = None
    timezone: TimeZone | None = None
    decimal: Literal["point", "comma"] | None = None
    blank: Literal["empty", "unchanged"] | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    skip_bad_rows: bool = False
    live: bool = False

    @model_validator(mode="after")
    def _limit_inputs(self) -> Self:
        Config(marks=self.marks, covariates=self.covariates)
        return self

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the marks, then of the covariates."""
        return self.marks + self.covariates
