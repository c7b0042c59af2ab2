"""What all vendors' decoders share: snapshots, sequence gaps, checksums, the clock, and stored state."""

import re
from collections import Counter, deque
from collections.abc import Callable, Iterable
from datetime import UTC, tzinfo
from typing import Any, ClassVar

from fsh_connectors.feeds.reading import MAX_SYMBOLS
from fsh_connectors.feeds.websocket.book import MAX_ORDERS, Book
from fsh_connectors.feeds.websocket.lines import Line, read_line
from fsh_connectors.feeds.websocket.state import MAX_WAIT, SymbolState, as_dict
from fsh_connectors.feeds.websocket.unnamed import fits, is_likeliest
from fsh_connectors.feeds.websocket.updates import Trade, Update, symbol_name
from fsh_stream.errors import CheckpointError, MessageError, shown
from fsh_stream.messages import events as ev
from fsh_stream.messages.single import Fields, encode, malformed
from fsh_stream.units import SECOND, TIME_LIMIT

CONNECTION = ""  # the key of the state that belongs to no symbol
MAX_STEP_BACK = 10 * SECOND  # a time that steps back further is passed on, to be refused as out of order
_MAX_UNNAMED = 64
_STATE_VERSION = 1


class Decoder:
    """Turns one connection's messages into each symbol's quotes. A vendor supplies `MARKS` and `parse`.

    After a gap or a bad checksum it gives a halt, and at the next snapshot a resumption.

    Parameters
    ----------
    warn : callable
        Is given a sentence about each gap, bad checksum or other loss.
    whole_connection : bool, default True
        False if only some symbols' messages are seen, so that a count of all messages cannot be checked.
    """

    MARKS: ClassVar[re.Pattern[bytes]]  # found in the vendor's messages, and in no other's
    REST_CHANNELS: ClassVar[tuple[str, ...]] = ()  # whose snapshots do not come with the stream

    def __init__(self, warn: Callable[[str], None], whole_connection: bool = True) -> None:
        self.warn, self.whole_connection = warn, whole_connection
        self.by_recorder = False  # time each message by the recorder's stamp
        self.zone: tzinfo = UTC  # of such stamps
        self.counts: Counter[str] = Counter()
        self.changed: set[str] = set()  # keys whose state has changed since the caller cleared this
        self.halted: set[str] = set()
        self.symbols: dict[str, SymbolState] = {}
        self.connection: dict[str, Any] = {}  # a vendor's own state, as JSON values
        self._unnamed: deque[Update] = deque(maxlen=_MAX_UNNAMED)  # REST snapshots that name no symbol
        self._given: list[tuple[str, Fields]] = []

    def parse(self, message: Any, named: str) -> Iterable[Update | Trade]:
        """The message's news. `named` is the symbol that the URL or the record's key gives, or empty."""
        raise NotImplementedError

    def checksum_holds(self, state: SymbolState, book: Book, checksum: int) -> bool:
        raise NotImplementedError

    def note(self, message: Any) -> None:
        """Called for a message that `parse` has accepted, before its news is applied."""

    def decode(
        self, value: bytes, received: int | None = None, symbol: str | None = None
    ) -> list[tuple[str, Fields]]:
        """The messages that one line gives, each with its symbol. An error leaves the state as it was.

        `received` stands in for a recorder's stamp, and `symbol` names a snapshot that names none.
        """
        line = read_line(value, self.zone)
        return self.take(line if line.received else line._replace(received=received), symbol)

    def take(self, line: Line, symbol: str | None = None) -> list[tuple[str, Fields]]:
        news = self.news(line, symbol)
        self._given = []
        if line.connects:
            self.connection = {}
            self.changed.add(CONNECTION)
            self.lose_all()
        elif line.message is not None:
            self.note(line.message)
        for item in news:
            if isinstance(item, Trade):
                self._hold_trade(item)
            else:
                self.apply(item)
        return self._given

    def news(self, line: Line, symbol: str | None = None) -> list[Update | Trade]:
        """What the line says, checked and timed. It changes no state."""
        if line.message is None:
            return []
        in_url = re.search(r"(?:symbol=|/products/)([\w-]+)", line.url)
        try:
            news = list(self.parse(line.message, in_url[1] if in_url else symbol or ""))
        except MessageError:
            raise
        except KeyError as error:
            raise malformed(f"the message lacks {shown(error.args[0])}") from None
        except (TypeError, IndexError, AttributeError, ValueError, ArithmeticError):
            raise malformed("the message is not laid out as the vendor's are") from None
        for at, item in enumerate(news):
            if isinstance(item, Update) and not (item.kind == "rest_snapshot" and item.symbol == ""):
                item.symbol = symbol_name(item.symbol)
                if item.symbol not in self.symbols and len(self.symbols) >= MAX_SYMBOLS:
                    raise MessageError("over_limit", f"more than the limit of {MAX_SYMBOLS:,} symbols")
            ts = line.received if self.by_recorder else item.ts
            if isinstance(item, Update):
                if ts is None and item.kind in ("change", "quote"):
                    ts = self._stamp(line)
                item.ts, item.received = ts, line.received
            elif self.by_recorder:
                news[at] = item._replace(ts=self._stamp(line))
        return news

    @staticmethod
    def _stamp(line: Line) -> int:
        if line.received is None:
            raise malformed("no time; record each line as the time of its arrival, a space, and the JSON")
        return line.received

    def state_of(self, symbol: str) -> SymbolState:
        self.changed.add(symbol)
        if symbol not in self.symbols:
            self.symbols[symbol] = SymbolState()
        return self.symbols[symbol]

    def apply(self, update: Update) -> None:
        if not update.symbol:
            self._unnamed.append(update)
            while sum(len(one.bids) + len(one.asks) + len(one.orders) for one in self._unnamed) > MAX_ORDERS:
                self._unnamed.popleft()
            self.changed.add(CONNECTION)
            return
        state = self.state_of(update.symbol)
        if state.book and update.channel != state.channel:
            self.counts["other_channel"] += 1
            self.warn(f"{shown(update.symbol)}: the book follows {state.channel}, not {update.channel} too")
        elif update.kind == "rest_snapshot":
            self._keep_rest_snapshot(state, update)
        elif update.kind == "change":
            self._change(state, update)
        else:
            self._replace(state, update)

    def _replace(self, state: SymbolState, update: Update) -> None:
        is_event = update.kind == "quote" and state.book is not None
        state.book = Book(update.bids, update.asks)
        state.book.change_orders(update.orders)
        state.channel, state.id, state.depth = update.channel, update.id, update.depth
        state.undated, state.snapshot_received = update.ts is None, update.received
        if not is_event:
            state.trades.clear()
            state.held.clear()
        if self._verified(state, update) and update.ts is not None:
            self._give_quote(update.symbol, state, update.ts, snapshot=not is_event)

    def _change(self, state: SymbolState, update: Update) -> None:
        if state.book and state.id is not None and update.id is not None and update.previous_id != state.id:
            # A REST snapshot may be ahead of the stream, or fall inside one of its changes.
            overlaps = update.channel in self.REST_CHANNELS and (update.previous_id or 0) < state.id
            overlaps &= state.undated or (update.ts or 0) < (state.ts or 0) + MAX_WAIT  # else ids began anew
            if update.id == state.id or (overlaps and update.id < state.id):
                self.counts["already_applied"] += 1
                return
            if not overlaps:
                self.lose(update.symbol, "sequence_gap", f"update {update.id} does not follow {state.id}")
        if state.book is None:
            self._await_snapshot(state, update)
            return
        assert update.ts is not None
        if state.undated:
            self._date_snapshot(state, update, update.ts)
        state.book.change(update)
        state.id = update.id
        if update.checksum is None and (removed := state.book.uncross(update)):
            self.counts["uncrossed_level"] += removed
            self.warn(
                f"{shown(update.symbol)}: a delete was missed; levels that newer ones cross are removed"
            )
        if self._verified(state, update):
            self._give_quote(update.symbol, state, update.ts, action="trade" if update.is_trade else None)

    def _verified(self, state: SymbolState, update: Update) -> bool:
        assert state.book
        state.book.cut(state.depth)
        if update.checksum is not None and not self.checksum_holds(state, state.book, update.checksum):
            self.lose(update.symbol, "bad_checksum", "the vendor's checksum does not match the book")
        return state.book is not None

    def _date_snapshot(self, state: SymbolState, first_change: Update, ts: int) -> None:
        """The recorder's clock may be off, so only the time that passed on it is used."""
        if state.snapshot_received is not None and first_change.received is not None:
            ts = max(ts - max(first_change.received - state.snapshot_received, 0), -TIME_LIMIT)
        state.undated = False
        self._give_quote(
            first_change.symbol, state, ts if state.ts is None else max(ts, state.ts), snapshot=True
        )

    @staticmethod
    def _keep_rest_snapshot(state: SymbolState, update: Update) -> None:
        """It is used only when the book needs one. Some recorders write it as a line for each order."""
        kept = state.rest_snapshot
        if kept and kept.id == update.id and len(update.orders) == 1 and len(kept.orders) < MAX_ORDERS:
            kept.orders += update.orders
            kept.received = update.received
        else:
            state.rest_snapshot = update

    def _rest_snapshot(self, symbol: str, state: SymbolState) -> Update | None:
        if snapshot := state.rest_snapshot:
            state.rest_snapshot = None
            return snapshot
        for snapshot in self._unnamed:
            if fits(snapshot, state.held):
                rivals = (other.held for other in self.symbols.values() if other is not state)
                if is_likeliest(snapshot, state.held, rivals):
                    self._unnamed.remove(snapshot)
                    self.changed.add(CONNECTION)
                    snapshot.symbol = symbol
                    return snapshot
        return None

    def _await_snapshot(self, state: SymbolState, update: Update) -> None:
        snapshot = None
        if update.channel in self.REST_CHANNELS:
            state.hold(update)
            snapshot = self._rest_snapshot(update.symbol, state)
        if snapshot is None or (snapshot.id or 0) < (state.held[0].previous_id or 0):
            self.counts["before_snapshot"] += 1
            return
        newer = [change for change in state.held if (change.id or 0) > (snapshot.id or 0)]
        self._replace(state, snapshot)
        for change in newer:
            self._change(state, change)

    def lose(self, symbol: str, reason: str | None = None, cause: str = "") -> None:
        """The book is unknown from its last message on."""
        state = self.state_of(symbol)
        state.book = None
        if reason:
            self.counts[reason] += 1
            self.warn(f"{shown(symbol)}: {cause}; the time until its next snapshot is left out")
        if state.ts is not None and symbol not in self.halted:
            self.halted.add(symbol)
            self._give(symbol, ts=state.ts, kind="halt")

    def lose_all(self) -> None:
        for symbol in sorted(self.symbols):
            self.lose(symbol)

    def _hold_trade(self, trade: Trade) -> None:
        """Trades have a channel of their own. Each waits for the change of the book that shows it."""
        state = self.symbols.get(trade.symbol)
        if state is None or state.book is None:
            self.counts["trade_without_book"] += 1
        elif state.ts is not None and trade.ts < state.ts:
            self.counts["late_trade"] += 1
        elif trade.ts == state.ts:
            self._give_trade(trade, trade.ts)
        else:
            self.state_of(trade.symbol).trades.append(trade)

    def _give_quote(self, symbol: str, state: SymbolState, ts: int, **more: Any) -> None:
        assert state.book
        if state.ts is not None and 0 < state.ts - ts <= MAX_STEP_BACK:
            ts = state.ts
        state.ts = ts
        while state.trades and state.trades[0].ts <= ts:
            self._give_trade(state.trades.popleft(), ts)
        self._give(symbol, ts=ts, **dict(zip(ev.QUOTE_FIELDS, state.book.quote(), strict=True)), **more)
        if symbol in self.halted:
            self.halted.remove(symbol)
            self._give(symbol, ts=ts, kind="resume")

    def _give_trade(self, trade: Trade, ts: int) -> None:
        self._give(
            trade.symbol, ts=ts, kind="trade", side=ev.SIDES[trade.side], price=trade.price, size=trade.size
        )

    def _give(self, symbol: str, **message: Any) -> None:
        self._given.append((symbol, encode(message)))

    def keys(self) -> list[str]:
        return [CONNECTION, *self.symbols]

    def dump(self, key: str) -> dict[str, Any]:
        """The state under one of `keys`, as JSON values. Serialise it before the next message."""
        if key == CONNECTION:
            unnamed = [as_dict(update) for update in self._unnamed]
            return {"version": _STATE_VERSION, "connection": self.connection, "unnamed": unnamed}
        return self.symbols[key].dump() | {"version": _STATE_VERSION, "halted": key in self.halted}

    def load(self, key: str, data: dict[str, Any]) -> None:
        """Restore what `dump` gave."""
        try:
            if data["version"] != _STATE_VERSION:
                raise CheckpointError(
                    f"the decoder's state has version {data['version']}, of a later release"
                )
            if key == CONNECTION:
                self.connection = dict(data["connection"])
                self._unnamed.extend(Update(**update) for update in data["unnamed"])
                return
            self.symbols[key] = SymbolState.load(data)
            if data["halted"]:
                self.halted.add(key)
        except CheckpointError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise CheckpointError(f"the decoder's state of {shown(key)} is incomplete ({error})") from None
