"""`pacer simulate`."""

from datetime import UTC, datetime, timedelta
from typing import Annotated

from typer import Argument, Option

from pacer import Agent, Flight
from pacer.cli.forwarding import Keywords, forwards
from pacer.cli.output import Json, console, print_json
from pacer.tuned import read_settings
from replay import SettingsError, read_log, simulate_exchange
from replay.cli import options as opt
from replay.cli.reading import READING, with_traffic
from replay.preparation import checked_config
from replay.report.terminal import print_exchange

_A_MONDAY = datetime(2024, 1, 1, tzinfo=UTC)


@forwards(
    settings=[
        opt.TIME["hold_seconds"],
        opt.TIME["hold_fraction"],
        opt.TIME["daily_cap"],
        opt.TIME["traffic"],
        opt.AGENTS["config"],
        opt.AGENTS["algorithm"],
        opt.AGENTS["step_size"],
        opt.AGENTS["bid_shading"],
    ],
    reading=READING,
)
def simulate(
    log: Annotated[list[str], Argument(metavar="LOG", help="One campaign's log, with market prices.")],
    budget: Annotated[float, Option(help="For the whole flight.")],
    hours: Annotated[
        int, Option(min=1, max=87_600, help="The flight's length, from the start of a Monday.")
    ] = 24,
    bill_delay: Annotated[float, Option(help="Bills come up to this many seconds late.")] = 50.0,
    repeat_share: Annotated[float, Option(help="This share of bills comes twice.")] = 0.05,
    auction: Annotated[str, Option(help="second-price or first-price.")] = "second-price",
    *,
    settings: Keywords,
    reading: Keywords,
    seed: Annotated[int, Option(help="For the auctions' times and the bills' delays.")] = 0,
    json: Json = False,
) -> None:
    """Spread a log over clock time, and bid on it with a live agent whose bills come late or twice."""
    if auction not in ("second-price", "first-price") or settings.get("algorithm") == "logged":
        raise SettingsError(
            "The simulated exchange runs second-price or first-price auctions, with a pacing rule."
        )
    settings, reading = with_traffic(settings, reading)
    if config := settings.pop("config", None):
        settings = read_settings(config, auction, settings.get("algorithm")) | settings
    weights = settings.pop("traffic", None)
    flight = Flight(_A_MONDAY, _A_MONDAY + timedelta(hours=hours), weights)
    result = simulate_exchange(
        Agent.from_config(checked_config({"budget": budget, "flight": flight, **settings})),
        read_log(log, **reading).load(),
        first_price=auction == "first-price",
        bill_delay=bill_delay,
        repeat_share=repeat_share,
        seed=seed,
    )
    if json:
        print_json(vars(result) | {"status": result.status._asdict(), "hours": result.hours.to_dicts()})
    else:
        print_exchange(result, console())
