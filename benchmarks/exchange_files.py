"""A simulated market, written as the exchanges' own feeds, for the benchmark of reading."""

from pathlib import Path

import numpy as np
import polars as pl

SYMBOLS = 8_000  # as on a US exchange; the more there are, the shorter each one's chunks
_NAMES = np.array([f"S{number}".ljust(8) for number in range(SYMBOLS)], "S8")


def _packed(count: int, *fields: tuple[str, object]) -> np.ndarray:
    """A row of bytes for each message. A field is its type and its values."""
    rows = np.zeros(count, [(str(at), kind) for at, (kind, _) in enumerate(fields)])
    for at, (_, values) in enumerate(fields):
        rows[str(at)] = values
    return rows.view(np.uint8).reshape(count, -1)


def itch(market: pl.DataFrame, folder: Path) -> Path:
    """Adds and deletes take turns. A stock's first messages are adds, so that none is left out."""
    count = len(market) // 2
    ids, stock = np.arange(count), np.arange(count) % SYMBOLS
    ns = (market["ts"] - market["ts"][0]).to_numpy()[::2] + 34_200 * 10**9
    bids = ids // SYMBOLS % 2 == 0
    price = 1_000_000 + np.where(bids, -100, 100) * (1 + ids % 53)
    time = ((">u2", stock + 1), (">u2", 0), (">u2", ns >> 32), (">u4", ns & 0xFFFFFFFF))
    order = (
        (">u8", ids),
        ("S1", np.where(bids, b"B", b"S")),
        (">u4", 100),
        ("S8", _NAMES[stock]),
        (">u4", price),
    )
    adds = _packed(count, (">u2", 36), ("S1", b"A"), *time, *order)
    resting = 4 * SYMBOLS
    deletes = _packed(
        count, (">u2", 19), ("S1", b"D"), *time, (">u8", np.where(ids < resting, 2**50, ids - resting))
    )
    np.hstack([adds, deletes]).tofile(folder / "03152024.NASDAQ_ITCH50")
    return folder / "03152024.NASDAQ_ITCH50"


def _iex_capture(path: Path, protocol: int, messages: np.ndarray) -> Path:
    """One message a packet, which is the most framing that a capture can have."""
    count, size = len(messages), messages.shape[1] + 2
    frame = (("<u8", 0), ("<u4", 82 + size), ("<u4", 82 + size), ("S12", b""), (">u2", 0x0800))
    ip_and_udp = (("S9", b"\x45"), ("S11", b"\x11"), (">u4", 0), (">u2", 48 + size), (">u2", 0))
    header = (("<u2", 1), ("<u2", protocol), ("<u8", 1), ("<u2", size), ("<u2", 1), ("<u8", 0))
    heads = _packed(
        count, *frame, *ip_and_udp, *header, ("<u8", np.arange(count)), ("<u8", 0), ("<u2", size - 2)
    )
    with path.open("wb") as file:
        np.array([0xA1B2C3D4, 0x40002, 0, 0, 65535, 1], "<u4").tofile(file)
        np.hstack([heads, messages]).tofile(file)
    return path


def _iex_head(market: pl.DataFrame) -> tuple[tuple[str, object], ...]:
    return ("u1", 1), ("<i8", market["ts"]), ("S8", _NAMES[np.arange(len(market)) % SYMBOLS])


def iex_tops(market: pl.DataFrame, folder: Path) -> Path:
    kinds = {"bid_size": "<u4", "bid_price": "<i8", "ask_price": "<i8", "ask_size": "<u4"}
    quotes = _packed(
        len(market), ("S1", b"Q"), *_iex_head(market), *((kinds[name], market[name]) for name in kinds)
    )
    return _iex_capture(folder / "tops.pcap", 0x8003, quotes)


def _levels(market: pl.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each is a bid, its price and its size."""
    bids = market["ask_size"].to_numpy() % 2 == 0
    return (
        bids,
        np.where(bids, market["bid_price"], market["ask_price"]),
        market["bid_size"].to_numpy() // 100,
    )


def iex_deep(market: pl.DataFrame, folder: Path) -> Path:
    bids, price, size = _levels(market)
    kind = ("S1", np.where(bids, b"8", b"5"))
    return _iex_capture(
        folder / "deep.pcap",
        0x8004,
        _packed(len(market), kind, *_iex_head(market), ("<u4", size), ("<i8", price)),
    )


def hftbacktest(market: pl.DataFrame, folder: Path) -> Path:
    bids, price, size = _levels(market)
    fields = {"ev": "u8", "exch_ts": "i8", "local_ts": "i8", "px": "f8", "qty": "f8", "order_id": "u8"}
    data = np.zeros(len(market), [*fields.items(), ("ival", "i8"), ("fval", "f8")])
    data["ev"] = 3 << 30 | np.where(bids, 1 << 29, 1 << 28) | 1
    data["exch_ts"], data["local_ts"], data["px"], data["qty"] = market["ts"], market["ts"], price / 1e4, size
    np.savez_compressed(folder / "sim_20240315.npz", data=data)
    return folder / "sim_20240315.npz"


def bybit(market: pl.DataFrame, folder: Path) -> Path:
    bid, ask = (pl.format('[["{}","{}"]]', f"{side}_price", f"{side}_size") for side in ("bid", "ask"))
    line = '{{"topic":"orderbook.50.SIM","type":"delta","ts":{},"data":{{"s":"SIM","b":{},"a":{},"u":{}}}}}'
    lines = market.select(pl.format(line, pl.col("ts") // 10**6, bid, ask, pl.int_range(pl.len()) + 1))
    lines.write_csv(folder / "recording", include_header=False, quote_style="never")
    return folder / "recording"
