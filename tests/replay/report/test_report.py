"""Reports, opened from a file in a real browser."""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import sync_playwright

import replay
from replay.demo import run_demo
from replay.report.html import write_report

NAMES = [
    "<script>window.ran=1</script>",
    '"><img src=x onerror="window.ran=1">',
    "=1+1",
    r"$\frac{x$",
    "_hidden",
    "{{ 7*7 }} &amp;",
    "广告 🎉",
    "</svg></style><!--",
]
CHARTS = {
    "Spend against plan",
    "Multiplier paths",
    "Regret against auctions",
    "Liquid welfare against the optimum",
}
RULES = ["sgd", "omd", "adam"]
PHONES = (320, 360, 400)
# The texts that a box around them cuts or hides to one side, and the figures that are broken across lines.
CLIPPED = """() => {
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), found = [];
  for (let text; (text = walker.nextNode()); ) {
    const range = document.createRange();
    range.selectNodeContents(text);
    const box = range.getBoundingClientRect(), words = text.data.trim();
    if (!words || !box.width) continue;
    const lines = new Set([...range.getClientRects()].map((line) => line.top)).size;
    if (lines > 1 && /^[-+]?[\\d,.]{1,12}%?$/.test(words)) found.push(words);
    for (let around = text.parentElement; around; around = around.parentElement) {
      if (getComputedStyle(around).overflowX === "visible" && !around.matches("figure, html")) continue;
      const edge = around.getBoundingClientRect();
      if (box.left < edge.left - 1 || box.right > edge.right + 1) found.push(words);
    }
  }
  return [...new Set(found)];
}"""


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("there is no browser to open reports in: apt-get install chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a result's report, and checks what must hold of every page."""
    # Without the page's own policy, which would hide a name that got out of its quotes.
    context = browser.new_context(offline=True, bypass_csp=True)

    def open_report(result):
        path = tmp_path / "report.html"
        write_report(result, path)
        page, requests, complaints = context.new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(path.as_uri())
        if page.locator("#explorer").count():
            page.wait_for_selector("#explorer input")
        assert (requests, complaints) == ([path.as_uri()], [])
        assert page.evaluate("window.ran") is None
        assert page.locator("script, img, iframe, a").count() == page.locator("#explorer").count()
        assert not {"nan", "inf", "nan%", "inf%", "None"} & set(page.inner_text("body").split())
        assert path.stat().st_size < 500_000 + 100 * len(getattr(result, "campaigns", ()))
        for width in (*PHONES, 1280):
            page.set_viewport_size({"width": width, "height": 900})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            if width in PHONES:
                assert page.evaluate(CLIPPED) == []
            boxes = page.locator("svg, .track").evaluate_all("all => all.map(e => e.getBoundingClientRect())")
            assert all(box["width"] > 50 and box["height"] > 20 for box in boxes)
        return page

    yield open_report
    context.close()


def drawn(page):
    return set(page.locator(".plot:has(svg path) h3, .bars:has(.bar) h3").all_inner_texts())


def card(page, title):
    return page.locator("figure", has=page.get_by_role("heading", name=title, exact=True))


def duel(names, scale=1.0, budget=30.0, **options):
    """Everyone bids in each of 300 auctions."""
    log = {
        "auction": np.arange(300).repeat(len(names)),
        "campaign": names * 300,
        "value": np.random.default_rng(0).lognormal(0, 0.5, 300 * len(names)) * scale,
    }
    return replay.run(log, budget=budget * scale, **options)


@pytest.fixture(scope="module")
def market():
    return replay.synthetic_market(4000, 20, 4)


def test_a_replay_shows_its_own_figures(show, market):
    result = replay.run(*market)
    page = show(result)
    assert drawn(page) >= CHARTS | {"Regret by campaign"}
    assert "Return on spend" not in page.inner_text("body")

    worst = result.campaigns.sort("value_regret")[-1]
    assert card(page, "Regret by campaign").locator("bdi").first.inner_text() == worst["campaign"].item()

    welfare = card(page, "Liquid welfare against the optimum")
    won, lower, upper = (bar.bounding_box() for bar in welfare.locator(".bar").all())
    half, optimum = welfare.locator(".mark").first.bounding_box(), result.market.optimal_welfare
    lengths = np.array([won["width"], lower["width"], half["x"] - upper["x"]]) / upper["width"]
    expected = [result.market.liquid_welfare / optimum.upper, optimum.lower / optimum.upper, 0.5]
    assert lengths == pytest.approx(expected, abs=0.003)
    assert "not promised" not in welfare.inner_text()


def test_the_fit_finds_a_known_slope_and_counts_what_it_left_out(show, market):
    result = replay.run(*market)
    regret = pl.when(pl.int_range(pl.len()) < 3).then(-1.0).otherwise(pl.col("auctions") ** 0.75)
    page = show(replace(result, campaigns=result.campaigns.with_columns(value_regret=regret)))
    text = card(page, "Regret against auctions").inner_text()
    assert "slope 0.750" in text
    assert "Left out: 3 regrets" in text


def test_ten_thousand_campaigns_are_summarised(show):
    market = replay.synthetic_market(60_000, 10_000)
    page = show(replay.run(*market, welfare_gap=0.5, trace_points=40))
    assert drawn(page) >= CHARTS | {"Regret by campaign", "Regret across campaigns"}
    assert page.locator("*").count() < 6000
    assert card(page, "Spend against plan").locator("li").count() < 10
    last = market.log.campaign_ids[-1]
    page.fill("#explorer input", last)
    assert card(page, "By spend").locator("td bdi").first.inner_text() == last


def test_any_campaign_can_be_sorted_and_opened_under_the_pages_own_policy(browser, market, tmp_path):
    frame = market.log.to_frame().with_columns(time=1767571200 + 60.0 * pl.col("auction"))
    result = replay.run(frame, market.campaigns, clock=True, timezone="Asia/Tokyo")
    result.write_report(tmp_path / "report.html")
    page = browser.new_page(offline=True, viewport={"width": 375, "height": 700})
    page.goto((tmp_path / "report.html").as_uri())
    assert page.locator("h2").first.inner_text() == "Badly paced"
    assert (
        card(page, "Which, when and why").locator("td bdi").first.inner_text()
        == result.troubled["campaign"][0]
    )
    assert {"Jan 06", "time, 2026, Asia/Tokyo"} <= set(
        card(page, "Spend against plan").locator("text").all_text_contents()
    )
    assert (
        min(text.bounding_box()["height"] for text in card(page, "Spend against plan").locator("text").all())
        >= 9
    )
    table = card(page, "By spend")
    for descending in (True, False):
        table.get_by_role("button", name=re.compile("^value regret")).click()
        expected = result.campaigns.sort(pl.col("value_regret").round(2), descending=descending)[
            "value_regret"
        ][0]
        first = table.locator("td button").first
        assert result.campaigns.filter(campaign=first.inner_text())["value_regret"][0] == pytest.approx(
            expected, abs=0.01
        )
    first.click()
    assert page.locator("dialog h3").inner_text() == first.inner_text()
    assert page.locator("dialog polyline").count() == 4
    page.close()


def test_on_a_phone_each_cell_has_its_label_and_a_campaign_opens_whole(show, market):
    page = show(replay.run(*market))
    page.set_viewport_size({"width": min(PHONES), "height": 700})
    table = card(page, "By spend")
    labels = table.locator("tbody tr:first-child td").evaluate_all(
        "cells => cells.map(cell => getComputedStyle(cell, '::before').content)"
    )
    assert labels[1:] == [f'"{label}"' for label in table.locator("th").all_inner_texts()[1:]]
    table.locator("td button").first.click()
    assert page.evaluate(CLIPPED) == []


def test_budgets_too_large_to_use_have_a_section_of_their_own(show, market):
    result = replay.run(*market)
    page, overfunded = show(result), set(result.overfunded["campaign"])
    section = page.locator("section", has=page.get_by_role("heading", name="More budget than they can use"))
    assert set() < set(section.locator("td:first-child").all_inner_texts()) <= overfunded
    for title in ("Which, when and why", "Spend against plan"):
        assert not overfunded & set(card(page, title).locator("bdi").all_inner_texts())
    usable = result.campaigns.filter(~pl.col("campaign").is_in(list(overfunded)))
    assert f"Budget spent\n{usable['spend'].sum() / usable['budget'].sum():.1%}" in page.inner_text(".stats")


@pytest.mark.parametrize(("place", "marks"), [(0, 2), (-1, 0)])
def test_the_note_on_ties_comes_only_with_its_mark(show, market, place, marks):
    result = replay.run(*market)
    name = result.campaigns.sort(pl.col("value_regret").abs(), descending=True)["campaign"][place]
    text = show(
        replace(result, campaigns=result.campaigns.with_columns(tied=pl.col("campaign") == name))
    ).inner_text("body")
    assert (text.count("†"), "Many auctions tie" in text) == (marks, bool(marks))


@pytest.mark.parametrize("size", [(20_000, 20, 8), (1, 1, 1)])
def test_the_demo_opens_with_the_comparison(show, size):
    demo = run_demo(dict(zip(("auctions", "campaigns", "bidders"), size, strict=True)), {}, lambda *_: None)
    page = show(demo)
    titles = page.locator("h2").all_inner_texts()
    assert titles[0] == "Paced against unpaced"
    assert titles.index("Badly paced") < titles.index("Regret") < titles.index("Welfare")
    assert "synthetic" in page.inner_text("header")
    assert ("Spend through the day" in drawn(page)) == demo.tight.any()
    if demo.tight.any():
        paced, unpaced = (run.campaigns["value"].sum() for run in (demo.paced, demo.unpaced))
        assert page.locator(".figure").first.inner_text() == f"{paced / unpaced - 1:+.1%}"


def test_one_campaign_against_outside_prices(show):
    log = {"auction": range(500), "campaign": ["c"] * 500, "value": [2.0] * 500, "market_price": [1.0] * 500}
    page = show(replay.run(log, budget=100.0))
    assert drawn(page) >= CHARTS - {"Regret against auctions"}
    assert "½ is not promised" in page.inner_text("body")


@pytest.mark.parametrize("names", [NAMES[:4], NAMES[4:]])
def test_names_stay_text(show, names):
    page = show(duel(names, min_return_on_spend=2.0))
    for title in ("Spend against plan", "Regret by campaign", "Return against its limit", "By spend"):
        assert set(card(page, title).locator("bdi").all_inner_texts()) >= set(names)


def test_control_characters_are_spelt_out_and_long_names_cut(show):
    names = show(duel(["a\x00\x1b\u202eb", "w" * 5000])).locator("td bdi").all_inner_texts()
    assert {r"a\x00\x1b\u202eb", "w" * 120 + "…"} <= set(names)


@pytest.mark.parametrize("scale", [1e-12, 1e15])
def test_any_currency(show, market, scale):
    log = market.log.to_frame().with_columns(pl.col("value") * scale)
    page = show(replay.run(log, market.campaigns.with_columns(pl.col("budget") * scale)))
    assert drawn(page) >= CHARTS
    assert card(page, "Regret against auctions").locator("text").count() >= 6


@pytest.mark.parametrize("budget", [1e-9, 1e9])
def test_nothing_to_pace(show, budget):
    page = show(duel(["a", "b"], budget=budget, min_return_on_spend=1.0))
    assert "Regret by campaign" in drawn(page)


def test_a_single_auction(show):
    assert "Spend against plan" in drawn(show(replay.run(np.array([[2.0, 1.0]]), budget=5.0)))


def test_a_broken_return_limit_is_shown(show):
    result = duel(["a", "b"], min_return_on_spend=2.0)
    campaigns = result.campaigns.with_columns(
        spend=10.0, return_on_spend=pl.Series([2.5, 1.5]), spend_over_limit=pl.Series([0.0, 2.5])
    )
    page = show(replace(result, campaigns=campaigns))
    assert "1\nof 2; 12.5% of their spend was over" in page.inner_text(".stats")
    assert card(page, "Return against its limit").locator("bdi").all_inner_texts() == ["b", "a"]


def test_a_comparison(show, market):
    result = replay.compare(*market, algorithm=RULES, repeats=3, workers=1)
    page = show(result)
    assert drawn(page) >= CHARTS | {"Value regret", "Regret across campaigns"}
    assert card(page, "Rules side by side").locator(".best").count() == result.summary["top"].sum()
    assert card(page, "Differences").locator(".best").count() == result.differences["significant"].sum()
    level = replace(result, differences=result.differences.with_columns(significant=False))
    assert ["it is below" in one.inner_text("body") for one in (page, show(level))] == [True, False]


def test_a_study(show, market):
    result = replay.study(*market, algorithm=RULES, passes=[1, 2, 5], repeats=2, checkpoint=False, workers=1)
    page = show(result)
    assert drawn(page) >= {"Value regret against auctions", "Liquid welfare against the optimum"}
    legends = page.locator(".legend bdi").all_inner_texts()
    assert legends == [
        f"{rule}: slope {slope:.3f}" for rule, slope in result.fits["algorithm", "slope"].rows()
    ]

    unfitted = result.fits.with_columns(
        pl.lit(None, pl.Float64).alias(name) for name in ("slope", "intercept")
    )
    points = result.points.with_columns(value_regret=0.0, utility_regret=-1.0)
    assert "No regret is above 0" in show(replace(result, fits=unfitted, points=points)).inner_text("body")


def test_the_command_says_where_it_wrote(pacer_command, tmp_path):
    path = tmp_path / "out.html"
    code, _, errors = pacer_command("demo", "--auctions", 1000, "--campaigns", 10, "--report", path)
    assert code == 0
    assert str(path) in errors
    assert "<svg" in path.read_text(encoding="utf-8")


def test_a_missing_plotting_library_is_reported_before_the_work(pacer_command, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    code, out, errors = pacer_command("demo", "--report", tmp_path / "out.html")
    assert (code, out) == (2, "")
    assert "budget-pacer[replay]" in errors


def test_the_plotting_library_is_not_imported_until_needed():
    check = "import sys, replay.cli; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
