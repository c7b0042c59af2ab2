"""The change of the mid over a horizon: whether it moves, which way, and how far.

A logistic regression and a small network each give the log-odds of the first two. A second regression
mixes them by how their forecasts turned out, apart for moments just after a message and on the clock.
"""

import math
from typing import Any

import numpy as np

from fsh_stream._numba.decorators import inner
from fsh_stream._numba.vectors import LANES, load, splat, store
from fsh_stream.horizons import kalman
from fsh_stream.horizons.book_history import EVEN, FRESH, ODD, is_move, moves_a_second
from fsh_stream.horizons.network import NETWORK, UNITS, backward, forward, new_network
from fsh_stream.horizons.samples import CAPACITY, SAMPLER, set_spans
from fsh_stream.horizons.scaling import new_scaling, scale, update_scaling
from fsh_stream.typing import Array
from fsh_stream.units import SECOND

_FEATURES, _SIZE_FEATURES = EVEN + ODD, 4 * LANES
# After the features in the scratch array: each mixer's inputs, then what else a sample keeps
_MOVE_VOTES, _UP_VOTES, _OFFSET = _FEATURES, _FEATURES + LANES, _FEATURES + 2 * LANES
_KIND, _SAMPLE = _OFFSET + 1, _OFFSET + LANES
_HIDDEN = _SAMPLE
_GAIN = _HIDDEN + 2 * UNITS
SCRATCH = _GAIN + ODD

_MOST_A_SPAN = 8.0
# Prior variances of the weights
_CONSTANT_VARIANCE, _MOVE_VARIANCE, _UP_VARIANCE = 4.0, 0.02, 0.002
_SIZE_CONSTANT_VARIANCE, _SIZE_VARIANCE, _MIXER_VARIANCE = 0.2, 0.005, 0.01
_IMBALANCE_WEIGHT, _IMBALANCE_VARIANCE = 0.3, 0.2
_LARGEST_STEP, _DRIFT = 1.0, 1e-6
_LARGEST_LOG_ODDS, _LARGEST_LOG_SIZE, _LARGEST_SIZE_RATIO = 15.0, 5.0, 15.0
_FIRST_SQUARE, _CALIBRATION_PRIOR, _CALIBRATION_MEMORY = 1.5, 2.0, 20_000.0

# Running means over the outcomes, in units of the forecast size of a move
CALIBRATION = np.dtype(
    [
        ("weight", "<f8"),
        ("chance", "<f8"),  # of a move, as forecast
        ("square", "<f8"),  # of the change
        ("drift_square", "<f8"),  # of p_up - p_down
        ("drift_product", "<f8"),  # of that and the change
    ]
)
PRICE = np.dtype(
    [
        ("seconds", "<f8"),
        ("sampler", SAMPLER),
        ("scaling", "<f8", (2, _FEATURES)),
        ("move", "<f8", kalman.filter_shape(EVEN)),
        ("up", "<f8", kalman.filter_shape(ODD)),
        ("size", "<f8", kalman.filter_shape(_SIZE_FEATURES)),
        ("network", NETWORK),
        # On the clock, then just after a message
        ("mixers", "<f8", (2, 2, *kalman.filter_shape(LANES))),  # of a move, and of its direction
        ("calibrations", CALIBRATION, (2,)),
        # The samples that wait
        ("samples", "<f4", (CAPACITY, _SAMPLE)),
        ("units", "<f8", (CAPACITY,)),
        ("forecasts", "<f8", (CAPACITY, 3)),  # the size of a move, its chance, and p_up - p_down
    ]
)


def _prior(size: int, variance: float, first_weight: float, first_variance: float) -> Array:
    weights, variances = np.zeros(size), np.full(size, variance)
    weights[0], variances[0] = first_weight, first_variance
    return kalman.new_filter(weights, variances)


def new_prices(horizons: tuple[int, ...], lead: int) -> Array:
    learners = np.zeros(len(horizons), PRICE)
    set_spans(learners["sampler"], lead, horizons, _MOST_A_SPAN)
    learners["seconds"] = np.array(horizons) / SECOND
    learners["scaling"], learners["network"] = new_scaling(_FEATURES), new_network()
    learners["move"] = _prior(EVEN, _MOVE_VARIANCE, 0.0, _CONSTANT_VARIANCE)
    learners["up"] = _prior(ODD, _UP_VARIANCE, _IMBALANCE_WEIGHT, _IMBALANCE_VARIANCE)
    learners["size"] = _prior(_SIZE_FEATURES, _SIZE_VARIANCE, 0.0, _SIZE_CONSTANT_VARIANCE)
    learners["mixers"] = kalman.new_filter(
        np.pad([0.6, 0.4], (0, LANES - 2)), np.full(LANES, _MIXER_VARIANCE)
    )
    return learners


@inner
def _chance(log_odds: float) -> float:
    return 1.0 / (1.0 + math.exp(-min(max(log_odds, -_LARGEST_LOG_ODDS), _LARGEST_LOG_ODDS)))


@inner
def _relative_size(learner: Any, features: Array) -> float:
    log_size = kalman.dot(learner["size"][:], features)
    return math.exp(min(max(log_size, -_LARGEST_LOG_SIZE), _LARGEST_LOG_SIZE))


@inner
def _vote(learner: Any, book: Any, ts: int, time: int, scratch: Array) -> float:
    """Scale the features, and add the mixers' inputs. Gives the unit of a move's size.

    Both start from the usual number of moves in a horizon, so they are sound before any outcome.
    """
    moves = moves_a_second(book, ts, time / 1e9) * learner["seconds"]
    for at in range(_FEATURES, _SAMPLE, LANES):
        store(scratch, at, splat(0.0))
    scratch[_OFFSET], scratch[_KIND] = math.log(moves), scratch[FRESH]
    scale(learner["scaling"][:], scratch)
    move, up = forward(learner["network"], scratch, scratch[_HIDDEN:])
    scratch[_MOVE_VOTES] = scratch[_OFFSET] + kalman.dot(learner["move"][:], scratch)
    scratch[_MOVE_VOTES + 1], scratch[_MOVE_VOTES + 2] = scratch[_OFFSET] + move, 1.0
    scratch[_UP_VOTES], scratch[_UP_VOTES + 1] = kalman.dot(learner["up"][:], scratch[EVEN:]), up
    return book["mean_move"] * math.sqrt(1.0 + moves)


@inner
def _mix(learner: Any, scratch: Array) -> tuple[float, float]:
    """The chance of a move, and that it is up."""
    mixers = learner["mixers"][int(scratch[_KIND])]
    move, up = kalman.dot(mixers[0], scratch[_MOVE_VOTES:]), kalman.dot(mixers[1], scratch[_UP_VOTES:])
    return _chance(move), _chance(up)


@inner
def record_price(learner: Any, slot: int, book: Any, ts: int, time: int, scratch: Array) -> None:
    """`scratch` holds the features."""
    update_scaling(learner["scaling"][:], scratch, EVEN, learner["sampler"]["taken"])
    unit = learner["units"][slot] = _vote(learner, book, ts, time, scratch)
    (move, up), kept = _mix(learner, scratch), learner["forecasts"][slot]
    kept[0], kept[1], kept[2] = unit * _relative_size(learner, scratch), move, move * (2.0 * up - 1.0)
    for at in range(0, _SAMPLE, LANES):
        store(learner["samples"][slot], at, load(scratch, at))


@inner
def _learn_odds(state: Array, inputs: Array, offset: float, hit: bool, weight: float, gain: Array) -> None:
    chance = _chance(offset + kalman.dot(state, inputs))
    slope, curvature = weight * (hit - chance), weight * chance * (1.0 - chance)
    kalman.update(state, inputs, slope, curvature, _LARGEST_STEP, _DRIFT * weight, gain)


@inner
def _calibrate(means: Any, forecast: Array, change: float, weight: float) -> None:
    """Later outcomes count for more, since the first forecasts were poor."""
    change = min(max(change / forecast[0], -_LARGEST_SIZE_RATIO), _LARGEST_SIZE_RATIO)
    means["weight"] = min(means["weight"], _CALIBRATION_MEMORY) + weight
    share = min(1.0, 3.0 * weight / means["weight"])
    means["chance"] += share * (forecast[1] - means["chance"])
    means["square"] += share * (change * change - means["square"])
    means["drift_square"] += share * (forecast[2] * forecast[2] - means["drift_square"])
    means["drift_product"] += share * (forecast[2] * change - means["drift_product"])


@inner
def learn_price(learner: Any, slot: int, book: Any, change: float, scratch: Array) -> None:
    for at in range(0, _SAMPLE, LANES):
        store(scratch, at, load(learner["samples"][slot], at))
    weight, offset, kind = learner["sampler"]["weights"][slot], scratch[_OFFSET], int(scratch[_KIND])
    moved, rose, hidden, gain = is_move(book, change), change > 0, scratch[_HIDDEN:], scratch[_GAIN:]
    _calibrate(learner["calibrations"][kind], learner["forecasts"][slot], change * moved, weight)
    move, up = forward(learner["network"], scratch, hidden)
    slopes = weight * (moved - _chance(offset + move)), weight * moved * (rose - _chance(up))
    backward(learner["network"], scratch, hidden, slopes[0], slopes[1])
    _learn_odds(learner["move"][:], scratch, offset, moved, weight, gain)
    _learn_odds(learner["mixers"][kind, 0], scratch[_MOVE_VOTES:], 0.0, moved, weight, gain)
    if not moved:
        return
    _learn_odds(learner["up"][:], scratch[EVEN:], 0.0, rose, weight, gain)
    _learn_odds(learner["mixers"][kind, 1], scratch[_UP_VOTES:], 0.0, rose, weight, gain)
    # A gamma regression, whose forecast is the mean.
    ratio = abs(change) / (learner["units"][slot] * _relative_size(learner, scratch))
    slope = weight * (min(ratio, _LARGEST_SIZE_RATIO) - 1.0)
    kalman.update(learner["size"][:], scratch, slope, weight, _LARGEST_STEP, _DRIFT * weight, gain)


@inner
def write_price(learner: Any, book: Any, ts: int, time: int, scratch: Array, ahead: Any) -> None:
    """`scratch` holds the features."""
    size = _vote(learner, book, ts, time, scratch) * _relative_size(learner, scratch)
    (move, up), means = _mix(learner, scratch), learner["calibrations"][int(scratch[_KIND])]
    ahead["p_up"], ahead["p_down"] = move * up, move * (1.0 - up)
    prior = _CALIBRATION_PRIOR / (means["weight"] + 1.0)
    square = move * (means["square"] + prior * _FIRST_SQUARE) / (means["chance"] + prior)
    slope = max(means["drift_product"] + prior, 0.0) / (means["drift_square"] + prior)
    mean = min(max(slope * (2.0 * up - 1.0), -1.0), 1.0) * move
    ahead["expected_move"] = size * mean
    ahead["volatility"] = size * math.sqrt(max(square - mean * mean, square / 100))
