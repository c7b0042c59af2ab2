import json
import re

import numpy as np
import polars as pl
import pytest

from fsh_connectors.cli.app import run
from fsh_connectors.feeds import read_messages
from fsh_stream import Fit, fit
from fsh_stream.market import simulated_market


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs a command in a folder with train.csv and test.csv. Gives its output, or with `code` its error."""
    monkeypatch.chdir(tmp_path)

    def call(line, code=0):
        assert run(line.split()) == code
        out, err = capfd.readouterr()
        return err if code else json.loads(out) if "--json" in line else out

    for seed, name in enumerate(("train", "test")):
        call(f"simulate --preset paper-sim --duration 300 --seed {seed} --out {name}.csv")
    return call


@pytest.mark.slow
def test_fit_prints_what_python_finds_and_saves_it(cli, tmp_path):
    result = cli("fit train.csv --test test.csv --preset paper-sim --start 0 --end 300 --save sim.fit --json")
    fitted = fit(pl.read_csv("train.csv"), preset="paper-sim", start=0, end=300)
    for name in ("upper_bound", "weights", "transitions"):
        assert np.array_equal(result[name], getattr(fitted, name))
    assert result["test_loglik_per_event"] == fitted.score(pl.read_csv("test.csv")).loglik_per_event
    assert result["converged"] is True
    assert result["fit_seconds"] > 0
    assert (tmp_path / "sim.fit").read_bytes() == fitted.to_bytes()
    replayed = cli("replay test.csv --start sim.fit --json")
    assert replayed["integral_per_event"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_each_method_reports_for_people_and_programs(cli):
    assert "not converged" in cli("fit train.csv --preset paper-sim --sweeps 2")
    assert "more weights" in cli("fit train.csv --test test.csv")
    result = cli("fit train.csv --preset paper-sim --method gibbs --sweeps 20 --chains 3 --json")
    assert np.shape(result["r_hat"]["weights"]) == np.shape(result["effective_size"]["weights"]) == (2, 2, 5)
    assert result["test_loglik_per_event"] is result["elbo"] is None


@pytest.mark.slow
def test_validation_chooses_and_the_choice_is_fitted(cli):
    line = "fit train.csv --try-variance 0.0001,1 --try-basis multiscale --try-basis paper-sim"
    result = cli(line + " --json")
    assert result["validation"][0]["options"]["prior_variance"] == 1
    assert np.shape(result["weights"]) == (2, 2, 5)
    assert "The first of these is used" in cli(line)


def test_files_and_symbols_are_realisations(cli):
    tables = [pl.read_csv(f"{name}.csv").with_columns(symbol=pl.lit(name)) for name in ("train", "test")]
    pl.concat(tables).sort("time").write_csv("both.csv")
    files, symbols = (
        cli(f"fit {names} --preset paper-sim --json") for names in ("train.csv test.csv", "both.csv")
    )
    assert files["train_events"] == sum(map(len, tables))
    assert np.allclose(files["weights"], symbols["weights"], atol=1e-3)


def test_a_row_out_of_order_is_placed_or_mended(cli, tmp_path):
    (tmp_path / "late.csv").write_text("time\n1\n2\n5\n4\n9\n11\n")
    assert "late.csv, line 5" in cli("fit late.csv", code=2)
    assert cli("fit late.csv --allow-late 1s --json")["train_events"] == 6
    assert cli("fit late.csv --skip-bad-rows --json")["train_events"] == 5


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit none.csv", "none.csv"),
        ("fit train.csv --preset sim", "not a preset"),
        ("fit train.csv --save train.csv", "is an input of this run"),
        ("fit train.csv --start 900", "train.csv: there are no events to fit"),
        ("fit train.csv --test test.csv --test-start 900", "test.csv: there are no events to score"),
        ("fit train.csv --try-variance x", "--try-variance"),
        ("simulate", "either a saved fit or --preset"),
        ("simulate train.csv", "train.csv: this is not a saved fit"),
        ("simulate --preset paper-sim --duration soon", "--duration"),
        ("simulate --preset paper-sim --out x.txt", "end the name in"),
        ("simulate --preset paper-sim --duration 100 --max-events 10 --out x.csv", "cap of 10 events"),
        ("reproduce .", "there is no sim_train.csv"),
    ],
)
@pytest.mark.slow
def test_bad_input_exits_2_and_writes_nothing(cli, tmp_path, line, cause):
    assert cause in cli(line, code=2)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["test.csv", "train.csv"]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
def test_simulated_files_are_read_back(cli, suffix):
    assert cli(f"simulate --preset paper-intc --events 50 --seed 4 --out x.{suffix} --json")["events"] == 50
    path = Fit.from_preset("paper-intc").simulate(events=50, seed=4)
    assert np.array_equal(read_messages(f"x.{suffix}", time_unit="ms").records["ts"], path["ts"])


def test_simulate_goes_on_from_a_history_on_standard_output(cli):
    lines = cli("simulate --preset paper-sim --history train.csv --start 100 --duration 1m").splitlines()
    assert lines[0] == "time,type,state"
    assert 100 < float(lines[1].split(",")[0]) < float(lines[-1].split(",")[0]) <= 160


@pytest.mark.slow
def test_a_books_path_keeps_its_nanoseconds(cli, tmp_path):
    quotes = simulated_market(1000)
    (tmp_path / "book.jsonl").write_text("".join(json.dumps(message) + "\n" for message in quotes.to_dicts()))
    assert cli("fit book.jsonl --bins 3 --save book.fit --json")["types"] == ["bid", "ask"]
    cli("simulate book.fit --history book.jsonl --events 200 --out more.csv")
    path = Fit.from_bytes((tmp_path / "book.fit").read_bytes()).simulate(events=200, history=quotes)
    assert np.array_equal(read_messages("more.csv").records["ts"], path["ts"])


def test_labels_stay_text_in_a_csv(cli, tmp_path):
    model = Fit.from_parameters([1], [[[0, 0, 0]]], preset="paper-sim", types=["=1+1"])
    (tmp_path / "odd.fit").write_bytes(model.to_bytes())
    assert ",'=1+1," in cli("simulate odd.fit --events 1")


@pytest.mark.parametrize(
    ("part", "names"),
    [("paper", "SIM|SCE|INTC"), ("taxi", "Taxi"), ("quakes", "ComCat|SCEDC|SaltonSea|WHITE")],
)
def test_the_reproduction_table_is_the_one_in_the_docs(cli, data, request, part, names):
    page = (request.config.rootpath / "docs" / "reproduction.md").read_text()
    documented = [line.split("|")[1:-1] for line in page.splitlines() if re.match(rf"\| ({names})[ _]", line)]
    rows = cli(f"reproduce {data} --only {part} --json")["rows"]
    assert [[cell.strip() for cell in cells[:3]] for cells in documented] == [
        list(row.values())[:3] for row in rows
    ]
    for cells, row in zip(documented, rows, strict=True):
        tolerance = 0.05 if row["fit"] == "Gibbs" else 0.005
        assert json.loads(f"[{cells[4]}]") == pytest.approx(row["here"], abs=tolerance, rel=0.001)
        assert part != "quakes" or row["here"] > row["published"]


@pytest.mark.slow
def test_a_sequence_column_and_marks_go_from_a_file_to_a_fit_and_its_paths(cli, tmp_path):
    random = np.random.default_rng(0)
    times, sizes = random.exponential(1, (30, 10)).cumsum(axis=1).round(6), random.integers(1, 4, (30, 10))
    lines = [f"day{day},{times[day, n]},{sizes[day, n]}" for day, n in np.ndindex(times.shape)]
    (tmp_path / "days.csv").write_text("\n".join(["Sequence,time,size", *lines]))
    result = cli("fit days.csv --marks size --start 0 --end 30 --save days.fit --json")
    fitted = Fit.from_bytes((tmp_path / "days.fit").read_bytes())
    assert (result["train_events"], fitted.exposure_seconds) == (300, pytest.approx(900))
    header, *rows = cli("simulate days.fit --events 30").splitlines()
    assert header == "time,type,state,size" and {row.split(",")[-1] for row in rows} == {"1.0", "2.0", "3.0"}
    assert "'depth'" in cli("fit days.csv --marks depth", code=2)
