"""Progressive validation in River's manner: each event is scored, and only then learned."""

from collections.abc import Iterator, Mapping
from itertools import islice
from numbers import Integral
from typing import Any

from fsh_stream.errors import InputError, MessageError, shown
from fsh_stream.messages.batch import Messages
from fsh_stream.processor import Processor


def _batches(dataset: Any, step: int, model: Processor) -> Iterator[Any]:
    is_frame = isinstance(dataset, Mapping | Messages) or hasattr(dataset, "collect_schema")
    if is_frame or hasattr(dataset, "columns") or hasattr(dataset, "dtype"):
        messages = model._read(dataset)
        return (messages[start : start + step] for start in range(0, len(messages), step))
    # River's datasets give pairs of a sample and its label.
    rest = (item[0] if isinstance(item, tuple) and len(item) == 2 else item for item in dataset)
    return iter(lambda: list(islice(rest, step)), [])


def _per_event(now: Mapping[str, Any], before: Mapping[str, Any], total: str) -> float | None:
    events = now["scored_events"] - before["scored_events"]
    return (now[total] - before[total]) / events if events else None


def iter_progressive_val_score(dataset: Any, model: Processor, step: int = 1000) -> Iterator[dict[str, Any]]:
    """Teach `model` the messages, and yield its scores on them after each `step` and after the last.

    Parameters
    ----------
    dataset : frame or iterable of messages
        It may be endless.
    model : Processor
        It goes on from where it stands.
    step : int, default 1000
        The messages from one report to the next. The `recent_` scores are those of the last step alone.

    Examples
    --------
    >>> messages = ({"ts": second * 10**9} | {"type": "tick"} for second in range(5))
    >>> [report["messages"] for report in iter_progressive_val_score(messages, Processor(), step=2)]
    [2, 4, 5]
    """
    if not isinstance(step, Integral) or step < 1:
        raise InputError(f"step must be a whole number of messages, at least 1, not {shown(step)}")
    first = last = model.summary()
    for number, batch in enumerate(_batches(dataset, step, model)):
        try:
            model.learn_many(batch)
        except MessageError as error:
            raise error.at_row(number * step + (error.row or 0)) from None
        now = model.summary()
        yield {
            **{count: now[count] - first[count] for count in ("messages", "events", "scored_events")},
            **{
                f"{prefix}{total}_per_event": _per_event(now, before, total)
                for prefix, before in (("", first), ("recent_", last))
                for total in ("loglik", "integral")
            },
            "forecast": model.predict_one(),
        }
        last = now
