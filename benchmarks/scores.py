"""The score tables of docs/evaluation.md."""

from collections.abc import Iterator, Sequence
from typing import Any

from benchmarks.common import DATA
from fsh_connectors.feeds import read_messages
from fsh_stream import evaluate

DAYS = {name: f"lobster/{name}_2012-06-21_34200000_57600000_message_1.csv" for name in ("AMZN", "AAPL")}
OTHERS = {
    "ES future, Databento": "databento/esh4-glbx-mdp3-20231225.mbo.dbn.zst",
    "BTC future, Binance": "binance/usdm_btcusdt_20240808.gz",
}
OWN, RIVALS = "fs-hawkes", ("linear-hawkes", "poisson", "ewma")


def _gain(gain: dict[str, Any], digits: int = 3) -> str:
    mean, low, high = (
        None if gain[end] is None else f"{gain[end]:+.{digits}f}" for end in ("mean", "low", "high")
    )
    return f"{mean} ({low} to {high})" if low else f"{mean}"


def _likelihood_row(name: str, result: dict[str, Any]) -> list[str]:
    scores = [f"{result['models'][model]['loglik_per_event']:.3f}" for model in (OWN, *RIVALS[:2])]
    gains = result["gains"][RIVALS[0]]["loglik_per_event"], result["state_gain"]
    return [name, f"{result['scored_events']:,}", *scores, *map(_gain, gains)]


def _horizon_rows(results: dict[str, Any], loss: str, check: str, digits: int) -> Iterator[list[str]]:
    for name, result in results.items():
        horizons = result["horizons"] if name in DAYS else result["horizons"][:1]
        for horizon in sorted(horizons, key=lambda horizon: horizon["seconds"]):
            scores = [f"{horizon['models'][model][loss]:.{digits}f}" for model in (OWN, *RIVALS)]
            gain, checked = _gain(horizon["gains"]["ewma"][loss], digits), horizon["models"][OWN][check]
            yield [name, f"{horizon['seconds']:g} s", *scores, gain, f"{checked:.3f}"]


def _print_table(title: str, headings: Sequence[str], rows: Any) -> None:
    print(f"{title}\n")
    for row in (headings, ["---"] + ["--:"] * (len(headings) - 1), *rows):
        print(f"| {' | '.join(row)} |")
    print()


def main() -> None:
    if not DATA.is_dir():
        print(f"The scores need the real data, and there is none at {DATA}; set FSH_DATA.")
        return
    results = {
        name: evaluate(read_messages(DATA / path), score_from=4000, horizon="1s,100ms,10s").to_dict()
        for name, path in (DAYS | OTHERS).items()
    }
    _print_table(
        "Log-likelihood per event, with rates per second. Higher is better. Gains have 95% intervals.",
        ["Data", "Events", OWN, *RIVALS[:2], "Gain over linear-hawkes", "Gain from the state"],
        (_likelihood_row(*pair) for pair in results.items()),
    )
    headings = ["Data", "Horizon", OWN, *RIVALS, "Gain over ewma"]
    _print_table(
        f"Count deviance. Lower is better. The last column is that of {OWN}.",
        [*headings, "Forecast / observed"],
        _horizon_rows(results, "count_deviance", "count_ratio", 3),
    )
    _print_table(
        f"Brier score of `p_any`. Lower is better. The last column is that of {OWN}.",
        [*headings, "Worst decile"],
        _horizon_rows(results, "brier", "calibration_error", 4),
    )


if __name__ == "__main__":
    main()
