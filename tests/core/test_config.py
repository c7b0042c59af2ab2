import inspect
from datetime import timedelta

import numpy as np
import pytest

from fsh_stream import Config, ConfigError, Fit, InputError, Processor


def test_the_processors_arguments_are_the_options_with_their_defaults():
    arguments = {name: one.default for name, one in inspect.signature(Processor).parameters.items()}
    assert arguments == {name: field.default for name, field in Config.model_fields.items()} | {"start": None}


def test_every_option_is_in_the_manual(request):
    manual = (request.config.rootpath / "docs" / "options.md").read_text()
    assert [name for name in Config.model_fields if f"`{name}`" not in manual] == []


def test_spellings_of_one_value_give_one_config():
    plain = Config(window="30m", refit_every=4000, horizon=("1s", "10s"), time_unit="d")
    spelled = Config(
        window=timedelta(minutes=30), refit_every="4_000", horizon="1000ms, 10 s", time_unit="days"
    )
    assert spelled == plain


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": 3}, "window: must be from 10"),
        ({"window": "soon"}, "window: 'soon' is not a duration"),
        ({"window": 10**9}, "window: must be from 10"),
        ({"refit_every": "0s"}, "refit_every: must be longer than zero"),
        ({"bins": 0}, "bins"),
        ({"edges": [0.5, 0.1]}, "edges: must increase"),
        ({"state_from": "both", "bins": 30}, "90 states; the limit is 64"),
        ({"horizon": ["1s", "1000ms"]}, "horizon: holds a value twice"),
        ({"prior_variance": float("nan")}, "prior_variance"),
        ({"scheme": "both"}, "scheme"),
        ({"windw": 100}, "'windw' is not an option"),
    ],
)
def test_a_bad_option_is_named_with_its_cause(options, cause):
    with pytest.raises(ConfigError, match=cause):
        Config(**options)


def test_counts_and_durations_may_be_written_as_people_do():
    config = Config(window=1e4, refit_every="2e3", every="1D", horizon=[np.timedelta64(90, "m"), "2 Weeks"])
    assert (config.window, config.refit_every, config.every, config.horizon) == (
        10_000,
        2000,
        "1d",
        ("90m", "14d"),
    )
    for bad in (
        {"window": 100.5},
        {"window": float("nan")},
        {"every": "1M"},
        {"every": np.timedelta64(1, "Y")},
    ):
        with pytest.raises(ConfigError):
            Config(**bad)


def test_marks_covariates_and_seasons_are_checked():
    config = Config(marks="size, depth", covariates=["signal"], season="both", timezone="Europe/Paris")
    assert (config.inputs, config.season) == (("size", "depth", "signal"), ("day", "week"))
    assert Config(timezone="Europe/Paris").differences(Config()) == []
    assert Config(season="day", timezone="Europe/Paris").differences(Config(season="day"))
    for bad in (
        {"marks": list("abcde")},
        {"marks": "a", "covariates": "a"},
        {"marks": "ts"},
        {"season": "year"},
    ):
        with pytest.raises(ConfigError):
            Config(**bad)


def test_a_processor_starts_from_the_name_of_a_saved_fit(tmp_path):
    path = tmp_path / "saved.fit"
    path.write_bytes(Fit.from_preset("paper-sce").to_bytes())
    for start in (path, str(path)):
        processor = Processor(start=start, prior_variance=2)
        assert processor.predict_one().warm
        assert (processor.config.time_unit, processor.config.prior_variance) == ("d", 2)
    for start in (tmp_path / "none.fit", tmp_path, __file__, 5):
        with pytest.raises(InputError):
            Processor(start=start)
