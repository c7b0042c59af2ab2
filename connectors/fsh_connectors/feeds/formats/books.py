"""Which book each row of a table belongs to: there is one for each symbol and venue."""

import numpy as np

from fsh_connectors.feeds.formats.assemble import one_label, venue_symbols
from fsh_connectors.feeds.tables.rows import Labels, Rows
from fsh_connectors.feeds.tables.table import Table
from fsh_stream.typing import Array

# In a table of events these may be anything, so they are no general aliases.
_SYMBOL_NAMES = (
    *("security", "securityid", "secid", "stock", "contract", "productid", "instid", "symbolid"),
    *("isin", "cusip", "permno", "tscode", "optionsymbol"),
)
_VENUE_NAMES = ("venue", "exchange", "ex", "exch", "exchangeid", "mic", "publisherid", "marketcenter")
_LEAST_SWITCHES = 5
_MOST_CANDIDATES = 40


class Books:
    """`columns` are those to read. With `quotes`, a column of any name is looked for that parts the books."""

    def __init__(self, table: Table, used: list[str | None], quotes: list[str | None] | None = None) -> None:
        self._symbol = table.column("symbol") or table.column("symbol", *_SYMBOL_NAMES)
        self._venue = venue_column(table)
        role = "venue" if self._symbol else "symbol"
        if quotes and not self._venue and role not in table.reading.options.columns:
            found = _separating_column(table, quotes, self._symbol, [*used, *quotes])
            if found:
                table.reading.warn(
                    f"{table.source.name}: its rows are of several books, told apart by "
                    f"{table.title(found)}; --columns {role}= reads them as one"
                )
                self._symbol, self._venue = (self._symbol, found) if self._symbol else (found, None)
        if not self._symbol and self._venue and table.sample(self._venue).n_unique() > 1:
            self._symbol, self._venue = self._venue, None
        self.columns = [self._symbol, self._venue]

    def __call__(self, rows: Rows) -> Labels:
        return venue_symbols(rows, symbols_of(rows, self._symbol), self._venue)


def venue_column(table: Table) -> str | None:
    return table.filled(table.column("venue", *_VENUE_NAMES))


def symbols_of(rows: Rows, column: str | None) -> Labels:
    if column is None:
        return one_label(None, len(rows))
    return rows.labels(column, "symbol", needed=rows.table.filled(column) is not None)


def _separating_column(
    table: Table, quotes: list[str | None], symbol: str | None, used: list[str | None]
) -> str | None:
    others = [column for column in table.names if column not in (*used, symbol) and table.filled(column)]
    if not others:
        return None
    head = Rows(table, table.head.with_row_index("number"))
    values = np.column_stack([head.floats(column) if column else np.ones(len(head)) for column in quotes])
    own = head.distinct(symbol).codes == 0 if symbol else np.ones(len(head), bool)
    for column in others[:_MOST_CANDIDATES]:
        is_text = not table.sample(column).str.contains(r"^[-+\d.,]+$").any()
        if _separates(head.distinct(column).codes[own], values[own], is_text and all(quotes)):
            return column
    return None


def _separates(labels: Array, quotes: Array, by_sizes: bool) -> bool:
    """Whether, at a change of label, a quote goes on from that label's last one, not from the row before.

    Symbols show it by their prices. Venues have the same prices, and show it by a side that stays as it was.
    """
    last: dict[int, int] = {}
    pairs = []
    for row, label in enumerate(labels.tolist()):
        if last.get(label, row - 1) != row - 1:
            pairs.append((row, last[label], row - 1))
        last[label] = row
    if len(pairs) < _LEAST_SWITCHES:
        return False
    quote, own, before = quotes[np.array(pairs).T]
    spread = np.abs(quote[:, 2] - quote[:, 0])
    far = np.abs(quote - before)[:, 0] > 4 * np.abs(quote - own)[:, 0] + 2 * spread
    keeps_side = [
        (quote == other).reshape(-1, 2, 2).all(axis=2).any(axis=1).mean() for other in (own, before)
    ]
    return bool(far.mean() >= 0.8 or (by_sizes and keeps_side[0] > 0.3 + 2 * keeps_side[1]))
