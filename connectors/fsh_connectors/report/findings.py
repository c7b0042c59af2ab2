"""The report's opening sentences, computed from the scores."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from fsh_connectors.display import duration
from fsh_stream.evaluation.result import EWMA, LINEAR, POISSON

_BASELINES = {LINEAR: "linear Hawkes", EWMA: "the best moving average", POISSON: "a constant rate"}
_VERDICTS = ("beats", "is level with", "loses to", "has too few data to be ranked against")
_MOST_HORIZONS = 6
_TAIL, _TAIL_SLACK, _FEWEST_INTERVALS = 0.05, 0.02, 200


class _Comparison(NamedTuple):
    baseline: str
    gain: Mapping[str, Any]  # the mean and its 95% interval; positive favours the model
    size: str

    @property
    def verdict(self) -> str:
        low, high = self.gain["low"], self.gain["high"]
        return _VERDICTS[3 if low is None else 0 if low > 0 else 2 if high < 0 else 1]


def _sentence(subject: str, comparisons: Sequence[_Comparison]) -> Iterator[tuple[str, str]]:
    clauses = []
    for verdict in _VERDICTS:
        if named := [f"{one.baseline} ({one.size})" for one in comparisons if one.verdict == verdict]:
            clauses.append(f"{verdict} {' and '.join(named)}")
    if clauses:
        yield f"{subject}.", f"The model {', and '.join(clauses)}."


def _by_loss(
    baseline: str, gain: Mapping[str, Any] | None, loss: float | None, name: str
) -> list[_Comparison]:
    if not gain or not loss:
        return []
    share = gain["mean"] / loss
    return [_Comparison(baseline, gain, f"{abs(share):.1%} {'less' if share > 0 else 'more'} {name}")]


def _timing(result: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    gains = {_BASELINES[name]: result["gains"][name]["loglik_per_event"] for name in (LINEAR, POISSON)}
    comparisons = [_Comparison(name, gain, f"{gain['mean']:+.3f}") for name, gain in gains.items() if gain]
    state = ""
    if (gain := result["state_gain"]) and gain["low"] is not None:
        effect = "helps" if gain["low"] > 0 else "hurts" if gain["high"] < 0 else "makes no clear difference"
        state = f" Knowing the state {effect} ({gain['mean']:+.3f})."
    for subject, text in _sentence("The timing of events, in log-likelihood per event", comparisons):
        yield subject, text + state


def _counts(horizon: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    comparisons = []
    for name in (EWMA, LINEAR):
        gain, loss = (horizon[part][name]["count_deviance"] for part in ("gains", "models"))
        comparisons += _by_loss(_BASELINES[name], gain, loss, "deviance")
    return _sentence(f"Counts within {duration(horizon['seconds'])}", comparisons)


def _price(horizon: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if price := horizon.get("price"):
        loss = price["models"]["imbalance"]["log_loss"]
        comparisons = _by_loss("the imbalance model", price["gain"], loss, "log-loss")
        yield from _sentence(f"The mid's direction within {duration(horizon['seconds'])}", comparisons)


def _interval(horizon: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Counts are whole numbers, so a right interval may miss less often than 5% on a side, but not more."""
    if not (interval := horizon.get("interval")):
        return
    below, above, count = interval["below"], interval["above"], horizon["forecasts"]
    allowed = _TAIL + max(_TAIL_SLACK, 2 * math.sqrt(_TAIL * (1 - _TAIL) / count))
    if count < _FEWEST_INTERVALS:
        verdict = "That is too few to judge it by."
    elif max(below, above) > allowed:
        sides = [side for side, share in (("lulls", below), ("bursts", above)) if share > allowed]
        verdict = f"Do not rely on it: {' and '.join(sides)} come more often than it says."
    elif below + above < _TAIL:
        verdict = "It can be trusted, and errs on the wide side."
    else:
        verdict = "It can be trusted."
    held = f"It held in {1 - below - above:.1%} of {count:,} forecasts"
    yield (
        f"The 90% interval of the count within {duration(horizon['seconds'])}.",
        f"{held}; the count was below it in {below:.1%} and above it in {above:.1%}. {verdict}",
    )


def findings(result: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """A subject and a sentence for each finding in the JSON form of an evaluation."""
    if result["scored_events"]:
        yield from _timing(result)
    for horizon in result["horizons"][:_MOST_HORIZONS]:
        if horizon["forecasts"]:
            for finding in (_price, _counts, _interval):
                yield from finding(horizon)
