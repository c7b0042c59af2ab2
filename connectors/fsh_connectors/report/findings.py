"""The report's opening sentences, computed from the scores."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from fsh_connectors.display import duration
from fsh_stream.evaluation.result import EWMA, LINEAR, POISSON

_BASELINES = {LINEAR: "linear Hawkes", EWMA: "the best moving average", POISSON: "a constant rate"}
_VERDICTS = ("beats", "is level with", "loses to", "has too few data to be ranked against")
_MOST_HORIZONS = 6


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
    gains["itself without the state"] = result["state_gain"]
    comparisons = [_Comparison(name, gain, f"{gain['mean']:+.3f}") for name, gain in gains.items() if gain]
    return _sentence("The timing of events, in log-likelihood per event", comparisons)


def _counts(horizon: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    comparisons = []
    for name in (EWMA, LINEAR):
        gain, loss = (horizon[part][name]["count_deviance"] for part in ("gains", "models"))
        comparisons += _by_loss(_BASELINES[name], gain, loss, "deviance")
    return _sentence(f"Counts within {duration(horizon['seconds'])}", comparisons)


def findings(result: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """A subject and a sentence for each finding in the JSON form of an evaluation."""
    if result["scored_events"]:
        yield from _timing(result)
    for horizon in result["horizons"][:_MOST_HORIZONS]:
        if horizon["forecasts"]:
            yield from _counts(horizon)
