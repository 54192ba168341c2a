"""`pacer demo`."""

from functools import partial

from pacer.cli.forwarding import Keywords, forwards
from pacer.cli.output import Json
from replay.cli import options as opt
from replay.cli.destinations import Export, Report, check_outputs, write_outputs
from replay.cli.output import progress_bar, show
from replay.demo import run_demo
from replay.report.demo_terminal import print_demo


@forwards(size=opt.MARKET.values(), options=[opt.AGENTS["algorithm"], *opt.AUCTION.values()])
def demo(
    size: Keywords,
    options: Keywords,
    top: opt.Top = 5,
    json: Json = False,
    report: Report = None,
    export: Export = None,
) -> None:
    """Run a synthetic day paced and unpaced, and compare them. It needs no files."""
    check_outputs(report, export)
    with progress_bar() as progress:
        result = run_demo(size, options, progress)
    show(result, partial(print_demo, top=top), json)
    write_outputs(result, report, export)
