"""Pickles that release 0.1 wrote, of simulated quotes. They name modules that have since moved."""

import gzip
import pickle
from pathlib import Path

import pytest

from fsh_stream import Config, Fit, IntensityFeatures, Processor
from tests.core.streams import random_quotes

QUOTES = random_quotes(800)


@pytest.fixture
def old():
    return pickle.loads(gzip.decompress((Path(__file__).parent / "fixtures" / "v1.pickle.gz").read_bytes()))


def test_a_processor_forecasts_as_it_did_and_goes_on(old):
    processor = old["processor"]
    assert processor.predict_one().intensity == pytest.approx(old["known"]["intensity"], rel=1e-6)
    processor.learn_many(QUOTES[300:])
    assert processor.summary()["failed_refits"] == 0
    assert processor.clone().config == Config(window=100, refit_every=100, bins=1)


def test_a_processor_keeps_the_fit_that_it_started_from(old):
    clone = old["started"].clone()
    clone.learn_many(QUOTES[:50])
    assert clone.predict_one().warm


def test_a_fit_scores_simulates_and_is_saved(old):
    fitted = old["fit"]
    assert fitted.score(QUOTES[:120]).loglik == pytest.approx(old["known"]["score"], rel=1e-6)
    assert len(fitted.simulate(events=20)["ts"]) == 20
    assert Fit.from_bytes(fitted.to_bytes()).feature_names == fitted.feature_names
    assert Processor(start=fitted, **fitted.options()).predict_one().warm


def test_a_transformer_keeps_the_features_that_wait_for_their_label(old):
    features = old["features"]
    assert isinstance(features, IntensityFeatures)
    features.learn_one(QUOTES[20])
    found, known = features.transform_one(QUOTES[20]), old["known"]["features"]
    assert found.keys() == known.keys()
    # The counts come from another model now.
    known = {name: value for name, value in known.items() if not name.startswith("expected_")}
    assert {name: found[name] for name in known} == pytest.approx(known, rel=1e-15, abs=0)


def test_a_forecast_and_a_config_have_every_field(old):
    assert old["forecast"].to_dict()["intensity"] == old["known"]["intensity"]
    assert old["forecast"].horizons[0].keys() == Processor().predict_one().horizons[0].keys()
    basis = {"shapes": [[2, 2, 0]], "support": 1}
    assert old["config"] == Config(window="30m", horizon=["1s", "10s"], basis=basis)
