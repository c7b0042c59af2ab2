"""What the defaults must show on the two LOBSTER days."""

import pytest

from fsh_connectors.feeds import read_messages
from fsh_stream import evaluate

LINEAR_HAWKES = {"AMZN": 1.932, "AAPL": 2.247}
LEAST_GAIN = {"AMZN": 0.12, "AAPL": 0.10}


@pytest.fixture(scope="module", params=list(LINEAR_HAWKES))
def day(request, data):
    path = data / "lobster" / f"{request.param}_2012-06-21_34200000_57600000_message_1.csv"
    return request.param, evaluate(read_messages(path), score_from=4000).to_dict()


def test_the_linear_hawkes_process_is_at_full_strength(day):
    symbol, result = day
    assert result["models"]["linear-hawkes"]["loglik_per_event"] == pytest.approx(
        LINEAR_HAWKES[symbol], abs=0.01
    )


def test_the_likelihood_beats_the_linear_hawkes_process(day):
    symbol, result = day
    assert result["gains"]["linear-hawkes"]["loglik_per_event"]["mean"] >= LEAST_GAIN[symbol]


def test_counts_within_a_second_beat_the_best_exponential_average(day):
    models = day[1]["models"]
    assert models["fs-hawkes"]["count_deviance"] <= 0.97 * models["ewma"]["count_deviance"]


def test_as_many_events_are_forecast_as_come(day):
    assert 0.95 <= day[1]["models"]["fs-hawkes"]["count_ratio"] <= 1.05


def test_p_any_is_calibrated_in_every_decile(day):
    deciles = day[1]["horizons"][0]["models"]["fs-hawkes"]["calibration"]
    assert [one["p_any"] for one in deciles] == pytest.approx([one["observed"] for one in deciles], abs=0.03)
    assert len(deciles) == 10
