import inspect
from datetime import timedelta

import pytest

from fsh_stream import Config, ConfigError, Processor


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
