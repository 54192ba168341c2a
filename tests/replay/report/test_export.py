import csv
import json
from dataclasses import replace

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import replay
from replay.frames import as_rows
from replay.logs.storage.conversion import write_parquet
from replay.report.export import export_result

FORMULAS = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", " =1+1", "\t=1+1", "\r=1+1", "\n=1+1", "＝1+1", "\u200b=1"]
PLAIN = ["<script>", "$x$", "007", "-5", "a=b", 'a,"b"', "a;=1+1", "two\nlines", "广告", "🎉", "\x1b[31m"]
SMALL = ("--auctions", 1000, "--campaigns", 10)


class Tables:
    def __init__(self, **tables):
        self.tables = lambda: tables


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def result():
    return replay.run(*replay.synthetic_market(1000, 10), auction="gsp")


@pytest.fixture
def inputs(tmp_path, monkeypatch, pacer_command):
    monkeypatch.chdir(tmp_path)
    assert pacer_command("generate", "log.parquet", *SMALL)[0] == 0
    return "replay", "log.parquet", "--campaigns", "log.campaigns.csv"


def test_parquet_holds_the_results_exactly(result, tmp_path):
    paths = export_result(result, tmp_path / "out.parquet")
    assert [path.name for path in paths] == [
        f"out{table}.parquet" for table in ("", ".trace", ".market", ".curves")
    ]
    assert_frame_equal(pl.read_parquet(paths[0]), result.campaigns, check_exact=True)
    assert_frame_equal(pl.read_parquet(paths[1]), result.trace, check_exact=True)
    assert pl.read_parquet(paths[2])["optimal_welfare_upper"].item() == result.market.optimal_welfare.upper


def test_csv_keeps_every_digit(result, tmp_path):
    main, _, market, _ = export_result(result, str(tmp_path / "out.CSV"))
    assert [float(row["value_regret"]) for row in read_csv(main)] == result.campaigns[
        "value_regret"
    ].to_list()
    assert read_csv(market)[0]["slots"] == "1.0,0.6,0.3"


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
def test_csv_disarms_formulas_and_nothing_else(tmp_path, dtype):
    table = pl.DataFrame({"campaign": pl.Series([*FORMULAS, *PLAIN, None], dtype=dtype), "regret": -1.5e-9})
    (path,) = export_result(Tables(main=table), tmp_path / "out.csv")
    rows = read_csv(path)
    assert [row["campaign"] for row in rows] == [*(f"'{name}" for name in FORMULAS), *PLAIN, ""]
    assert {float(row["regret"]) for row in rows} == {-1.5e-9}
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")


def test_parquet_keeps_ids(tmp_path):
    (path,) = export_result(Tables(main=pl.DataFrame({"campaign": FORMULAS + PLAIN})), tmp_path / "a.parquet")
    assert pl.read_parquet(path)["campaign"].to_list() == FORMULAS + PLAIN


def test_a_failed_export_replaces_nothing(result, tmp_path):
    (tmp_path / "out.csv").write_text("mine")
    (tmp_path / "out.market.csv").mkdir()
    with pytest.raises(replay.SettingsError, match="is a folder"):
        export_result(result, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "mine"
    assert len(list(tmp_path.iterdir())) == 2


def test_json_stays_alone_on_standard_output(pacer_command, tmp_path):
    code, out, errors = pacer_command("demo", *SMALL, "--json", "--export", tmp_path / "out.parquet")
    assert code == 0
    assert json.loads(out)["campaigns"] == as_rows(pl.read_parquet(tmp_path / "out.parquet"))
    assert "out.trace.parquet" in errors


@pytest.mark.parametrize(
    ("option", "name", "message"),
    [
        ("--export", "out.xlsx", ".csv or .parquet"),
        ("--report", "out.pdf", ".html"),
        ("--export", "nowhere/out.csv", "no folder"),
        ("--report", "nowhere/out.html", "no folder"),
        ("--report", "folder.html", "is a folder"),
        ("--report", "x" * 300 + ".html", "too long"),
    ],
)
def test_a_bad_output_is_refused_before_the_log_is_read(pacer_command, tmp_path, option, name, message):
    (tmp_path / "folder.html").mkdir()
    code, _, errors = pacer_command("replay", tmp_path / "absent.csv", "--budget", 1, option, tmp_path / name)
    assert code == 2
    assert message in errors


@pytest.mark.parametrize("name", ["log.parquet", "log.campaigns.csv", "link/log.parquet", "log.csv"])
def test_an_export_never_replaces_an_input(pacer_command, inputs, tmp_path, name):
    (tmp_path / "link").symlink_to(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.glob("log.*")}
    code, _, errors = pacer_command(*inputs, "--export", name)
    assert code == 2
    assert "is an input" in errors
    assert {path: path.read_bytes() for path in tmp_path.glob("log.*")} == before


def test_a_report_never_replaces_an_input(pacer_command, inputs, tmp_path):
    (tmp_path / "log.parquet").rename("log.html")
    code, _, errors = pacer_command("replay", "log.html", "--budget", 1, "--report", "log.html")
    assert code == 2
    assert "is an input" in errors


def test_agent_options_reach_the_exported_results(pacer_command, inputs):
    options = ("--step-scale", 0.25, "--min-return-on-spend", 3)
    assert pacer_command(*inputs, *options, "--export", "out.parquet")[0] == 0
    expected = replay.run(inputs[1], inputs[3], step_scale=0.25, min_return_on_spend=3)
    assert_frame_equal(pl.read_parquet("out.parquet"), expected.campaigns)


@pytest.mark.parametrize(
    "command", ["replay", "tune", "compare --repeats 2", "study --repeats 2 --passes 1,2"]
)
def test_an_incomplete_log_is_told_of_in_the_json_and_the_report(
    pacer_command, tmp_path, monkeypatch, command
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    log, report = replay.synthetic_market(300, 2, 2).log, tmp_path / "out.html"
    write_parquet(replace(log, _lacks={"dropped": 7}), tmp_path / "log.parquet")
    options = ["--budget", 5, "--algorithm", "sgd", "--json", *["--report", report] * (command != "tune")]
    _, out, errors = pacer_command(*command.split(), tmp_path / "log.parquet", *options)
    said = json.loads(out)["incomplete"]
    assert said.startswith("The log is incomplete: 7 auctions dropped")
    assert said[1:] in errors
    assert command == "tune" or said in report.read_text(encoding="utf-8")


def test_a_whole_log_is_not_called_incomplete(result):
    assert result.to_dict()["incomplete"] is None
