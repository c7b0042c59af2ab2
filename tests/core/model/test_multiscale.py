"""The buffers and their features against sums over the whole past, written from docs/model.md."""

from functools import partial

import numpy as np
import pytest

from fsh_stream import Processor
from fsh_stream.model import history as h
from fsh_stream.model.features.multiscale import book_basis, event_basis, multiscale_basis
from fsh_stream.model.features.sample import features_at
from tests.core.streams import random_quotes

SCALES = np.geomspace(1e-6, 100, 17)
AGES = (0.0, 3e-6, 0.002, 0.7, 500.0)


@pytest.fixture(scope="module")
def rows():
    processor = Processor(window=10_000)
    processor.learn_many(random_quotes(500))
    return processor._engine.rows


def power_laws(rows, age, weights, cutoffs):
    lags = (rows["ts"][-1] - rows["ts"]) / 1e9 + age
    levels = weights @ np.exp(-lags[:, None] / SCALES)
    return [np.log1p(SCALES[-1] * (levels / SCALES)[cutoff:].sum()) for cutoff in cutoffs]


def by_type(rows):
    return rows["types"] & 1, rows["types"] >> 1 & 1


def kind_of(flags, by):
    if not flags & h.ARRIVAL:
        return None
    action = next(action for action in (h.ADDED, h.CANCELLED, h.TRADED) if flags & action)
    side = h.ON_BID if flags & h.ON_BID else h.ON_ASK
    return {"any": 0, "action": action, "kind": (side, action, flags & h.MOVED)}[by]


def bumps(seconds):
    return (seconds / SCALES * np.exp(1 - seconds / SCALES)) ** 4


def rhythm(rows, age, near, memory, by):
    alike = [kind_of(flags, by) == kind_of(rows["flags"][-1], by) for flags in rows["flags"][:-1]]
    gaps = (np.diff(rows["ts"]) / 1e9)[alike][::-1, None]
    fading = (1 - 1 / memory) ** np.arange(len(gaps))
    return np.log1p(fading @ (bumps(gaps) if near else -np.expm1(-gaps / SCALES)) @ bumps(age))


def plain_multiscale(rows, age):
    bid, ask = by_type(rows)
    laws = [
        law for weights in (bid, ask, bid + ask) for law in power_laws(rows, age, weights, range(0, 17, 2))
    ]
    return [1.0, *laws, *np.exp(-age / SCALES[:13])]


def plain_book(rows, age):
    (bid, ask), flags, decay = by_type(rows), rows["flags"][-1], np.exp(-age / SCALES)
    own = [*power_laws(rows, age, bid, (0, 8, 16)), *power_laws(rows, age, ask, (0, 8, 16))]
    both = power_laws(rows, age, bid + ask, range(0, 17, 4))
    trades = power_laws(rows, age, rows["flags"] & h.TRADED != 0, (7, 16))
    young = decay[9]
    long_near, long_past = rhythm(rows, age, True, 256, "kind"), rhythm(rows, age, False, 256, "kind")
    rhythms = [
        rhythm(rows, age, True, 2, "any"),
        rhythm(rows, age, True, 16, "any") * young,
        rhythm(rows, age, True, 4, "action") * young,
        rhythm(rows, age, True, 2, "kind"),
        rhythm(rows, age, True, 16, "kind") * young,
        long_near,
        rhythm(rows, age, False, 16, "kind") * young,
        long_past,
        long_near * young,
        long_past * young,
    ]
    kinds = [
        decay[8] * (bool(flags & side) and bool(flags & h.TRADED) == traded)
        for side in (h.ON_BID, h.ON_ASK)
        for traded in (False, True)
    ]
    fading = [both[2] * young, both[3] * decay[12], trades[1] * decay[13]]
    return [
        1.0,
        *own,
        *both,
        *trades,
        *decay[1:13],
        *rhythms,
        *kinds,
        *rows["book_covariates"][-1] * decay[7],
        *fading,
    ]


def plain_imbalance(rows, age):
    ratio = rows["size_ratio"][-1]
    return [*plain_book(rows, age), ratio, ratio * np.exp(-age / SCALES[6])]


def plain_events(rows, age):
    lags = (rows["ts"][-1] - rows["ts"]) / 1e9 + age
    exponentials = np.log1p(3 * sum(by_type(rows)) @ np.exp(-lags[:, None] / SCALES[9:13]))
    gaps = rhythm(rows, age, False, 1, "any"), rhythm(rows, age, True, 8, "any")
    last = [own[-1] * shape for own in by_type(rows) for shape in (1, *np.exp(-age / SCALES[12::-1]))]
    return [*plain_multiscale(rows, age), *exponentials, *gaps, *last]


@pytest.mark.parametrize(
    ("make", "plain"),
    [
        (multiscale_basis, plain_multiscale),
        (event_basis, plain_events),
        (book_basis, plain_book),
        (partial(book_basis, imbalance=True), plain_imbalance),
    ],
)
def test_features_equal_sums_over_the_whole_past(rows, make, plain):
    basis = make(1 / SCALES, 2)
    for last in range(1, len(rows), 37):
        found = features_at(basis, rows, np.full(len(AGES), last), np.array(AGES))
        expected = [plain(rows[: last + 1], age) for age in AGES]
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


def test_marked_sources_weigh_each_event_by_the_rank_of_its_mark():
    random, processor = np.random.default_rng(0), Processor(marks="size_usd")
    processor.learn_many(
        {"time": np.cumsum(random.exponential(1, 400)), "size_usd": random.lognormal(size=400)}
    )
    rows, basis = processor._engine.rows, processor.posterior.basis
    (mark,), scales = basis.inputs, 1 / basis.decay_rates
    rows = rows[(rows["inputs"][:, 0] >= mark["knots"][0]) & (rows["inputs"][:, 0] <= mark["knots"][-1])]
    scores = np.interp(rows["inputs"][:, 0], mark["knots"], mark["scores"])
    assert np.corrcoef(scores, np.log(rows["inputs"][:, 0]))[0, 1] > 0.98
    decays = np.exp(-((rows["ts"][-1] - rows["ts"]) / 1e9 + 0.5)[:, None] / scales)
    (found,) = features_at(basis, rows, np.array([len(rows) - 1]), np.array([0.5]))
    assert found[basis.power_slots[2]] == pytest.approx(np.log1p(3 * np.exp(scores / 2) @ decays))
    assert found[basis.power_slots[3, -1]] == pytest.approx(np.log1p(np.exp(scores) @ decays[:, -1]))
    assert found[mark["feature"]] == pytest.approx(scores[-1])


@pytest.mark.slow
def test_the_buffers_of_a_long_run_equal_a_recomputation():
    quotes = random_quotes(6000)
    processor = Processor(window=300, refit_every=300, book_features=False)
    whole = Processor(window=100_000, refit_every=100_000, drift=False)
    for one in (processor, whole):
        one.learn_many(quotes)
    assert len(processor._engine.rows) < 1000
    rows = whole._engine.rows
    decays = np.exp(-(rows["ts"][-1] - rows["ts"][:-1, None]) / 1e9 / SCALES)
    bid, ask = by_type(rows[:-1])
    np.testing.assert_allclose(
        processor._engine.stream.influence, [bid + ask, bid, ask] @ decays, 1e-10, 1e-20
    )
