import copy
import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from river import base, checks, evaluate, metrics, preprocessing

from fsh_stream import InputError, IntensityFeatures, MessageError, Processor, iter_progressive_val_score
from fsh_stream.market import simulated_market

OPTIONS = {"window": 300, "refit_every": 200, "horizon": ["1s", "5s"]}


@pytest.fixture(scope="module")
def messages():
    return list(simulated_market(700).to_dicts())


def after_each(messages):
    processor, forecasts = Processor(**OPTIONS), []
    for message in messages:
        processor.learn_one(message)
        forecasts.append(processor.predict_one())
    return forecasts


@pytest.mark.parametrize(
    "model", [Processor(), Processor(**OPTIONS), IntensityFeatures(Processor(bins=3))], ids=str
)
def test_rivers_own_checks(model):
    run = {check.__name__ for check in checks.yield_checks(model)} - model._unit_test_skips()
    assert {"check_clone_is_idempotent", "check_pickling_supports_roundtrip", "check_doc"} <= run
    checks.check_estimator(model)


def test_rivers_checks_catch_a_processor_that_loses_an_option():
    class Forgetful(Processor):
        """It does not keep its option under its name."""

        def __init__(self, depth=3):
            super().__init__()

    with pytest.raises(AttributeError, match="depth"):
        checks.check_estimator(Forgetful())


@pytest.mark.parametrize(
    "name",
    [
        "learn_one",
        "pickling",
        "shuffle_features_no_impact",
        "predict_one_pure",
        "predict_one_before_any_learn",
        "transform_one",
        "clone_is_independent",
        "no_state_aliasing_with_input",
    ],
)
def test_rivers_checks_of_a_transformer_given_messages(messages, name):
    getattr(checks.common, f"check_{name}")(
        IntensityFeatures(), [(dict(message), 0.0) for message in messages[:260]]
    )


def test_a_clone_has_the_options_and_nothing_learned(messages):
    processor = Processor(**OPTIONS)
    processor.learn_many(messages)
    for source in (processor, Processor.from_bytes(processor.to_bytes())):
        clone = source.clone()
        assert clone.config == processor.config and clone.summary()["messages"] == 0
    assert processor.clone({"bins": 3}).config.bins == 3


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_goes_on_alike_and_apart(messages, duplicate):
    processor = Processor(**OPTIONS)
    processor.learn_many(messages[:410])  # a refit is under way
    twin = duplicate(processor)
    twin.learn_many(messages[410:])
    assert processor.summary()["messages"] == 410
    assert twin.predict_one() == after_each(messages)[-1]


@pytest.mark.parametrize(
    "make", [pl.DataFrame, pd.DataFrame, list, lambda rows: pl.DataFrame(rows).to_dict()]
)
@pytest.mark.slow
def test_row_n_of_the_forecasts_is_the_forecast_after_message_n(messages, make):
    frame, forecasts = make(messages), after_each(messages)
    aligned = Processor(**OPTIONS).learn_many(frame, forecasts=True)
    assert isinstance(aligned, dict if isinstance(frame, list) else type(frame))
    for column, read in {
        "ts": lambda one: one.ts,
        "state": lambda one: one.state,
        "model_version": lambda one: one.model_version,
        "intensity_bid": lambda one: one.intensity["bid"],
        "intensity_high_ask": lambda one: one.intensity_high["ask"],
        "p_any_1s": lambda one: one.horizons[0].p_any,
        "expected_ask_5s": lambda one: one.horizons[1].expected["ask"],
    }.items():
        assert list(aligned[column]) == list(map(read, forecasts))


def test_the_forecasts_keep_a_pandas_index_and_see_no_later_row(messages):
    frame = pd.DataFrame(messages, index=range(5000, 5000 - len(messages), -1))
    whole, part = (Processor(**OPTIONS).learn_many(rows, forecasts=True) for rows in (frame, frame[:450]))
    assert whole.index.equals(frame.index)
    pd.testing.assert_frame_equal(part, whole[:450])
    assert len(Processor().learn_many(frame[:0], forecasts=True)) == 0


def test_a_type_has_no_forecast_before_its_first_event():
    aligned = Processor().learn_many({"ts": [1, 2, 3], "type": ["a", "a", "b"]}, forecasts=True)
    assert np.isnan(aligned["intensity_b"]).tolist() == [True, True, False]


@pytest.mark.parametrize(
    "make", [iter, pl.DataFrame, pl.LazyFrame, pd.DataFrame, lambda rows: zip(rows, itertools.repeat(None))]
)
@pytest.mark.slow
def test_progressive_scores_are_the_processors(messages, make):
    reports = list(iter_progressive_val_score(make(messages), Processor(**OPTIONS), step=300))
    processor = Processor(**OPTIONS, score_from=reports[1]["events"])
    processor.learn_many(messages)
    assert [report["messages"] for report in reports] == [300, 600, 701]
    assert reports[-1]["recent_loglik_per_event"] == pytest.approx(processor.summary()["loglik_per_event"])
    assert reports[-1]["forecast"] == processor.predict_one()
    totals = np.diff([0] + [report["events"] for report in reports]) @ [
        one["recent_loglik_per_event"] for one in reports
    ]
    assert reports[-1]["loglik_per_event"] == pytest.approx(totals / 700)


def test_progressive_validation_reads_an_endless_stream_lazily():
    seconds = itertools.count()
    reports = iter_progressive_val_score(
        ({"ts": second * 10**9, "type": "a"} for second in seconds), Processor(), 10
    )
    assert (next(reports)["messages"], next(seconds)) == (10, 10)


def test_progressive_validation_names_the_row_of_a_bad_message(messages):
    with pytest.raises(MessageError, match="row 25: ts"):
        list(iter_progressive_val_score([*messages[:25], messages[0]], Processor(), step=10))
    with pytest.raises(InputError, match="step must be"):
        next(iter_progressive_val_score(messages, Processor(), step=0))


class Witness(base.Regressor):
    def __init__(self):
        self.asked, self.taught = [], {}

    def learn_one(self, x, y):
        self.taught[y] = x

    def predict_one(self, x):
        self.asked.append(x)
        return 0.0


@pytest.mark.parametrize("delay", [None, 25, lambda x, y: y * 7 % 40])
@pytest.mark.slow
def test_a_pipeline_learns_from_the_features_that_it_predicted_from(messages, delay):
    witness, features = Witness(), IntensityFeatures(Processor(**OPTIONS))
    evaluate.progressive_val_score(
        zip(messages, itertools.count()), features | witness, metrics.MAE(), delay=delay
    )
    assert [one["intensity_bid"] for one in witness.asked] == [
        one.intensity["bid"] for one in after_each(messages)
    ]
    assert witness.taught == dict(enumerate(witness.asked))
    assert features.processor.summary()["messages"] == len(messages)


def test_a_pipeline_that_only_learns_takes_each_message_once(messages):
    pipeline = IntensityFeatures(Processor(**OPTIONS)) | preprocessing.StandardScaler() | Witness()
    for number, message in enumerate(messages):
        pipeline.learn_one(message, number)
    assert pipeline[0].processor.predict_one() == after_each(messages)[-1]


def test_equal_messages_each_count_but_one_asked_about_twice_does_not():
    order, features = {"ts": 0, "kind": "order", "price": 1, "size": 100}, IntensityFeatures()
    features.transform_one(order | {"action": "add", "side": "ask", "order_id": 1, "price": 2})
    features.transform_one(order | {"action": "add", "side": "bid", "order_id": 2, "size": 300})
    first, second = (order | {"action": "cancel", "side": "bid", "order_id": 2} for _ in range(2))
    seen = [features.transform_one(message) for message in (first, first, second)]
    assert [one["imbalance"] for one in seen] == pytest.approx([1 / 3, 1 / 3, 0])
    assert [seen[-1][f"state_{state}"] for state in range(6)] == [0, 0, 0, 1, 0, 0]


def test_a_label_later_than_the_memory_is_refused(messages):
    features = IntensityFeatures(memory=5)
    for message in messages[:10]:
        features.transform_one(message)
    features.learn_one(messages[5])
    with pytest.raises(MessageError, match="earlier than the last message"):
        features.learn_one(messages[4])
