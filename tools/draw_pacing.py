"""Draws the README's picture: one day of a campaign, with and without pacing. Run it by `make pictures`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import replay

AUCTIONS, BUDGET, MIDNIGHT = 200_000, 500.0, 1_898_812_800
RUNS = {"logged": ("Without pacing", "#c4552d"), "sgd": ("With pacer", "#1f6fb2")}


def main() -> None:
    value, price = np.random.default_rng(0).lognormal([[-4.0], [-4.4]], 0.5, (2, AUCTIONS))
    log = {"auction": np.arange(AUCTIONS), "campaign": ["shoes"] * AUCTIONS, "value": value, "bid": value}
    log |= {"market_price": price, "time": MIDNIGHT + np.linspace(0, 86_399, AUCTIONS)}
    figure = Figure((7.5, 3.2), layout="constrained")
    axes = figure.subplots()
    for rule, (label, colour) in RUNS.items():
        result = replay.run(log, budget=BUDGET, algorithm=rule, bill_delay=30)  # type: ignore[arg-type]
        hours, spend = 24 * result.trace["auction"] / AUCTIONS, result.trace["spend"]
        label += f": wins a value of {result.campaigns['value'][0]:,.0f}"
        axes.plot([0, *hours], [0, *spend], color=colour, linewidth=2.5, label=label)
    axes.axhline(BUDGET, color="#666666", linestyle=":", linewidth=1, label="The budget")
    axes.set(
        xlabel="Hour of the day",
        ylabel="Spend",
        xlim=(0, 24),
        ylim=(0, 1.08 * BUDGET),
        xticks=range(0, 25, 3),
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(Path(__file__).parents[1] / "docs" / "paced.png", dpi=110)


if __name__ == "__main__":
    main()
