import csv
import json
import runpy
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from inc_proto.cli.main import main
from tools import coding_diagram

ROOT = Path(__file__).parents[2]


@pytest.fixture
def report(capsys):
    def run(line, *paths):
        assert main([*line.split(), *map(str, paths), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_capacity_reports_each_scheme_and_draws_the_regions(report, tmp_path):
    found = report("capacity --channel two-state --plot", tmp_path / "regions.png")
    expected = {"inc7": 1, "inc5": 0.875, "routing": 0.75, "bound": 1}
    assert found["sum_rate"] == pytest.approx(expected)
    assert found["proportionally_fair"] == pytest.approx([0.5, 0.5])
    assert (tmp_path / "regions.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("how_many", ["--receivers 4", "--ratio 1:1:1:1"])
def test_capacity_for_more_receivers(report, how_many):
    found = report(f"capacity --channel loss:0.5 {how_many}")
    expected = {"pairs": 0.6, "routing": 0.5, "bound": 0.7216}
    assert found["sum_rate"] == pytest.approx(expected, abs=1e-4)
    assert found["bound_is_tight"]


def test_simulate_reports_its_figures(report):
    found = report("simulate --channel two-state --rate 0.9 --scheme inc5 --slots 20000 --trials 2")
    assert found["throughput"] == pytest.approx(0.875, abs=0.02)
    assert found["final_backlog"] > found["mean_receiver_buffer"] > 0
    assert found["mean_delay"] > 100
    assert found["confidence_95"]["throughput"] > 0


def test_simulate_with_nothing_delivered_has_no_delay(report):
    found = report("simulate --channel two-state --rate 0.5 --slots 1 --trials 1")
    assert (found["throughput"], found["mean_delay"]) == (0, None)


def test_a_fixed_mode_carries_less_than_adaptation(report):
    line = "simulate --channel rate-adaptation --rate 1.1 --slots 20000 --trials 1"
    assert report(f"{line} --mode slow")["throughput"] < 0.96 < 1.07 < report(line)["throughput"]


@pytest.mark.parametrize(
    ("line", "shown"),
    [
        ("capacity --channel four-state", "0.7477"),
        ("simulate --channel loss:0.3 --receivers 3 --rate 0.5 --slots 500", "Mean delay"),
    ],
)
def test_the_tables_for_people(line, shown, capsys):
    assert main(line.split()) == 0
    assert shown in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("capacity --channel loss:1", "never hears"),
        ("capacity --channel two-state --ratio 1/2", "not like 1:1"),
        ("capacity --channel two-state --ratio 1:1:1", "describes 2 receivers"),
        ("capacity --channel loss:0.1 --receivers 33", "1 to 32"),
        ("capacity --channel loss:0.1 --receivers 3 --plot a.png", "two receivers"),
        ("capacity --channel two-state --plot a.doc", "must end in .png"),
        ("capacity --channel two-state --plot missing/a.png", "cannot write"),
        ("simulate --channel two-state --rate 0.5 --mode quick", "slow or fast"),
        ("simulate --channel loss:0.1 --receivers 3 --rate 0.5 --scheme inc7", "pairs or group"),
        ("simulate --channel two-state --rate 0.9:0.5:0.1", "a rising FIRST:LAST:STEP"),
        ("simulate --channel two-state --rate 0:nan:0.1", "not like"),
        ("simulate --channel two-state --rate 0.1:0.9:1e-9", "at most 1000 rates"),
        ("simulate --channel two-state --rate 0.5 --scheme inc7,inc9", "unknown scheme"),
        ("simulate --channel two-state --rate 0.5 --csv missing/a.csv", "cannot write"),
        ("simulate --channel two-state --rate 0.5 --plot a.doc", "must end in .png"),
        ("reproduce --out results --jobs 0", "jobs"),
        ("reproduce --out results --seed -1", "seed"),
        ("reproduce --out results --dask=", "Dask"),
        ("reproduce --out results --dask nope://127.0.0.1:x", "Dask"),
    ],
)
def test_bad_input_ends_in_one_line(line, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(line.split()) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message


def test_the_example_channel_gains_from_all_seven_operations(report):
    rates = report("capacity --channel", ROOT / "examples/fading.toml")["sum_rate"]
    assert rates["routing"] < rates["inc5"] < rates["inc7"] - 0.001


def test_the_example_network_keeps_up_only_under_the_papers_schedulers(capsys):
    runpy.run_path(str(ROOT / "examples/own_network.py"))
    heading, *lines = capsys.readouterr().out.splitlines()
    # Assembly fills the humid steps that painting leaves: r = 0.9 * 0.5 + 0.3 * (0.5 - r).
    assert f"{0.6 / 1.3:.4f}" in heading
    average, intermediate, actual = (float(line.split()[1]) for line in lines)
    assert [average, intermediate] == pytest.approx([0.9 * 0.6 / 1.3] * 2, abs=0.02)
    assert actual < average - 0.02


def test_the_diagram_and_table_in_the_docs_are_current():
    text = coding_diagram.PAGE.read_text("utf-8")
    assert coding_diagram.refreshed(text) == text, "run python -m tools.coding_diagram"


def test_simulate_names_operations_as_a_sender_does(report):
    found = report("simulate --channel loss:0.5 --receivers 4 --rate 0.5 --slots 500 --trials 1")
    assert {"Non-Coding", "Classic-XOR"} <= set(found["operations"])
    assert not any(name[-1].isdigit() for name in found["operations"])


def test_a_sweep_gives_each_single_result_as_json_csv_and_a_plot(report, tmp_path):
    common = "simulate --channel four-state --slots 1000 --trials 2"
    table, plot = tmp_path / "sweep.csv", tmp_path / "sweep.svg"
    line = f"{common} --rate 0.5:0.7:0.1 --scheme inc7,routing --jobs 1 --csv"
    results = report(line, table, "--plot", plot)["results"]
    points = [(scheme, rate) for scheme in ("inc7", "routing") for rate in ("0.5", "0.6", "0.7")]
    assert results == [report(f"{common} --scheme {s} --rate {rate}") for s, rate in points]
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [(row["scheme"], row["rate"]) for row in rows] == points
    for name in ("throughput", "mean_delay"):
        expected = [result[name] for result in results]
        assert [float(row[name]) for row in rows] == pytest.approx(expected, rel=1e-5)
    drawn = plot.read_text()
    assert all(text in drawn for text in ("four-state", "inc7 capacity 0.748", "capacity 0.675"))


def test_a_plot_takes_any_name_and_a_single_point(report, tmp_path):
    channel, plot = tmp_path / "$\\bad{$ \u65e5.txt", tmp_path / "a.pdf"
    channel.write_text("101\n011\n")
    report("simulate --rate 0.5 --slots 1 --trials 1 --channel", channel, "--plot", plot)
    assert plot.read_bytes().startswith(b"%PDF")


def test_capacity_charges_headers_and_says_what_the_sender_knows(report):
    told, blind = (report(f"capacity --channel two-state {flag}") for flag in ("", "--unannounced"))
    assert (told["announced"], blind["announced"]) == (True, False)
    assert (told["sum_rate"]["inc7"], blind["sum_rate"]["inc7"]) == pytest.approx((1, 6 / 7))
    assert 1 / 3 - 0.01 < told["gain"]["inc7"] < 1 / 3 - 0.001
    assert not report("capacity --channel bursty:0.3,20")["announced"]


def test_capacity_says_which_columns_it_took_and_never_calls_a_logs_bound_tight(tmp_path, capsys):
    (tmp_path / "log.csv").write_text("time,alice,bob\n0.5,TRUE,FALSE\n1.5,FALSE,TRUE\n")
    assert main(["capacity", f"--channel={tmp_path / 'log.csv'}"]) == 0
    shown = capsys.readouterr().out
    assert "columns 'alice', 'bob'; ignored 'time'" in shown
    assert "not announced" in shown and "not known to be tight" in shown


def test_capacity_shows_each_receivers_loss_and_the_rows_read(report, tmp_path, capsys):
    log = tmp_path / "log.csv"
    log.write_text("seq,alice,bob\n11,1,0\n12,1,1\n14,1,0\n15,0,1\n")
    found = report("capacity --channel", log)
    assert (found["rows_read"], found["slots_read"], found["loss"]) == (4, 5, [0.4, 0.6])
    assert found["read_from"] == [f"{log}: column 'alice'", f"{log}: column 'bob'"]
    assert report("capacity --receivers 1 --channel", log)["loss"] == [0.4]
    assert report("capacity --channel two-state")["loss"] is None
    assert main(["capacity", f"--channel={log}"]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert "4 rows of data give 5 slots" in shown
    assert "'alice' 40.0%" in shown and "'bob' 60.0%" in shown


def test_a_sweep_past_capacity_is_not_drawn_above_it(report, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    line = "simulate --channel loss:0.1,0.5 --scheme routing --rate 0.5,1.5 --trials 1 --jobs 1"
    found = report(f"{line} --plot", tmp_path / "sweep.png")
    capacity, (below, past) = found["sum_rate"]["routing"], found["results"]
    assert past["throughput"] > capacity + 0.05  # The first flow is cheaper, and gets more.
    assert past["throughput_in_ratio"] == pytest.approx(2 * past["flow_throughputs"][1], rel=0.01)
    heights = drawn[0].axes[0].lines[0].get_ydata()
    assert list(heights) == [below["throughput_in_ratio"], past["throughput_in_ratio"]]
    assert heights[0] == pytest.approx(0.5, abs=0.01) and heights[1] < capacity


@pytest.mark.parametrize("name", ["own_scheduler", "own_operations"])
def test_the_examples_of_own_ideas_print_the_built_in_delay(name, capsys):
    path = ROOT / f"examples/{name}.py"
    runpy.run_path(str(path), run_name="__main__")
    own, built_in, other = (line.split(":")[1] for line in capsys.readouterr().out.split("\n")[:3])
    assert own == built_in != other
