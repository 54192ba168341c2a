"""`pacer drift` and `pacer two-bidders`."""

from typing import Annotated

from typer import Option

from pacer._support.tables import plain_table
from pacer._support.text import amount, share
from pacer.cli.forwarding import Keywords, forwards
from pacer.cli.output import Json, console, print_json
from replay.cli import options as opt
from replay.studies import drift as drifting
from replay.studies import two_bidders as example

_AUCTIONS = opt.MARKET["auctions"]._replace(default=100_000)


@forwards(size=[_AUCTIONS, opt.MARKET["seed"]])
def drift(
    size: Keywords,
    auction: Annotated[str, Option(help="second-price or first-price.")] = "second-price",
    runs: Annotated[int, Option(help="How many draws to average.")] = 20,
    json: Json = False,
) -> None:
    """Pacing regret against the perfect pacing sequence, in steady, drifting and switching markets."""
    rows = drifting.pacing_regret(auction=auction, runs=runs, **size).to_dicts()
    if json:
        return print_json({"pacing_regret": rows})
    cells = [
        [
            f"{row['market']}, {row['algorithm']}",
            f"{row['path_length']:.2f}",
            *(
                f"{amount(row[name])} ± {amount(row[name + '_error'])}"
                for name in ("value_regret", "utility_regret")
            ),
            share(row["value_regret"], row["perfect_value"]),
        ]
        for row in rows
    ]
    header = ["market, rule", "path length", "value regret", "utility regret", "value lost"]
    return console().print(plain_table(header, cells))


@forwards(size=[_AUCTIONS])
def two_bidders(
    size: Keywords,
    budget_ratio: Annotated[float, Option(help="The rich campaign's budget over the poor one's.")] = 100.0,
    json: Json = False,
) -> None:
    """The paper's example where zero regret comes with poor welfare, and what pacing does there."""
    frame = example.two_bidders(budget_ratio=budget_ratio, **size)
    if json:
        return print_json({"two_bidders": frame.to_dicts()})
    cells = [[name, *map(amount, amounts), f"{part:.1%}"] for name, *amounts, part in frame.rows()]
    header = ["rule", "poor one's regret", "rich one's regret", "liquid welfare", "of the optimum"]
    return console().print(
        plain_table(header, cells), "\nIn `logged`, the poor one always bids 2 and the rich one 0."
    )
