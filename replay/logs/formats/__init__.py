"""The formats of logs, in the order in which they are tried."""

from replay.logs.formats import auctionnet, criteo, ipinyou, native

FORMATS = {
    format.name: format
    for format in (
        native.FORMAT,
        ipinyou.SHORT,
        ipinyou.RAW,
        auctionnet.FORMAT,
        criteo.FORMAT,
    )
}
