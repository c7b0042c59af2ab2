import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from fsh_connectors.watch.baselines import OnlineLogistic
from fsh_connectors.watch.scoring import RunningScores
from fsh_stream.evaluation.scores import deviance
from fsh_stream.units import SECOND
from tests.connectors.watch.forecasts import OPEN, forecast

LEAD = SECOND // 4
HORIZON = {"count_low": 1, "count_high": 4, "p_up": 0.3, "p_down": 0.2}


def run(events, mids, seconds, batches):
    scores, outcomes = RunningScores(SECOND, LEAD, SECOND), []
    for part in np.array_split(seconds, batches):
        now = (events > OPEN + (part[0] - 1) * SECOND) & (events <= OPEN + part[-1] * SECOND)
        scores.add_events(events[now])
        scores.add_mids(events[now], mids[now])
        for second in part.tolist():
            outcomes += scores.add_forecast(forecast(second, expected=3.0, horizon=HORIZON))
    return scores, outcomes


@pytest.fixture
def market():
    random = np.random.default_rng(0)
    events = np.sort(OPEN + random.integers(1, 2_000, 600) * SECOND // 10)  # with ties, and some on ticks
    return events, 100 + np.cumsum(random.choice([-0.01, 0, 0, 0.01], len(events)))


def test_the_scores_are_those_of_their_definitions(market):
    events, mids = market
    scores, outcomes = run(events, mids, np.arange(200), batches=1)
    ticks, last = np.array([ts for ts, _ in outcomes]), outcomes[-1][1]
    observed = np.array([((events > ts) & (events <= ts + SECOND)).sum() for ts in ticks])
    assert [outcome["observed"] for _, outcome in outcomes] == observed.tolist() and len(ticks) == 198
    assert last["covered"] == np.mean(((observed >= 1) & (observed <= 4))[1:])  # the first is not scored

    def average(ts, scale):
        weights = np.exp((events[events <= ts] - ts) / SECOND / scale)
        return max(weights.sum() / max(scale * -np.expm1((OPEN - ts) / SECOND / scale), 1e-9), 1e-9)

    best = min(
        deviance(observed, np.array([average(ts, scale) for ts in ticks]))[1:].sum()
        for scale in np.geomspace(0.1, 3_000, 19)
    )
    assert last["count_gain"] == pytest.approx(1 - deviance(observed, np.array(3.0))[1:].sum() / best)

    known = ticks[1:][ticks[1:] + LEAD >= events[0]]
    changes = np.round(
        [mids[events <= ts + LEAD + SECOND][-1] - mids[events <= ts + LEAD][-1] for ts in known], 6
    )
    chances = np.select([changes > 0, changes < 0], [0.3, 0.2], 0.5)
    assert scores._log_losses[0] == pytest.approx(-np.log(chances).sum())


def test_batches_change_no_score_and_what_is_kept_stays_small(market):
    _, whole = run(*market, np.arange(200), batches=1)
    scores, parts = run(*market, np.arange(200), batches=200)
    assert parts == whole and "price_gain" in whole[-1][1]
    assert len(scores._event_ts) < 15 and len(scores._mids) < 15


def test_no_forecast_is_scored_across_a_closure(market):
    _, outcomes = run(*market, np.r_[0:10, 100:110], batches=1)
    assert [(ts - OPEN) // SECOND for ts, _ in outcomes] == [*range(8), *range(100, 108)]


def test_the_online_regression_ends_near_the_batch_fit():
    random = np.random.default_rng(0)
    features = random.normal(size=(3_000, 3))
    outcomes = random.random(3_000) < expit(features @ [1.5, -0.5, 0])
    online = OnlineLogistic(np.ones(3))
    for row, outcome in zip(features, outcomes, strict=True):
        online.learn(row, outcome)
    batch = LogisticRegression(fit_intercept=False).fit(features, outcomes).predict_proba(features)[:, 1]
    assert np.abs([online.predict(row) for row in features] - batch).max() < 0.03
