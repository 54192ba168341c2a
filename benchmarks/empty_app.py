"""The yardstick for the bidder: an ASGI app that only parses the JSON and answers. And the offers that it is given."""

import json
import os
from itertools import cycle

from pacer.service import Offer

CAMPAIGNS = 1000
# After example 6.2.1 of OpenRTB 2.6 in its fields and its size, with a device and block lists as exchanges send them.
REQUEST = json.dumps(
    {
        "id": "5d394bed0104ca857c702982fe8d95e408820ea2",
        "at": 1,
        "cur": ["USD"],
        "tmax": 120,
        "imp": [{"id": "1", "tagid": "top", "bidfloor": 0.03, "banner": {"w": 300, "h": 250, "pos": 1}}],
        "site": {
            "id": "7781",
            "cat": ["IAB12-1"],
            "domain": "news.example",
            "page": "https://news.example/2026/12/a-story.html",
            "publisher": {"id": "204", "name": "Example News", "cat": ["IAB12"], "domain": "news.example"},
        },
        "device": {
            "ua": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/130.0 Safari/537.36",
            "ip": "192.0.2.7",
        },
        "user": {"id": "0b6ff3c1a29e4d7785f1c0de9a3b5e62d4417c08"},
        "bcat": ["IAB25", "IAB26"],
        "badv": ["rival.example"],
    }
).encode()
CREATIVE = {
    "crid": "ad-1",
    "adomain": ["shop.example"],
    "w": 300,
    "h": 250,
    "adm": "<a href='https://shop.example'>",
}


async def app(scope, receive, send):
    if scope["type"] == "http":
        request = json.loads((await receive())["body"])
        body = json.dumps(
            {"id": request.get("id"), "seatbid": [{"bid": [{"id": "1", "impid": "1", "price": 1.5}]}]}
        )
        headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": body.encode()})


def offering(count):
    """A function that makes so many new offers for each impression, to the campaigns in turn."""
    worths = [(f"c{number}", 0.002 + 0.002 * (number * 37 % 101) / 101) for number in range(CAMPAIGNS)]
    turns = cycle([worths[first : first + count] for first in range(0, CAMPAIGNS, count)])
    return lambda request, impression: [Offer(name, value, fields=CREATIVE) for name, value in next(turns)]


offers = offering(int(os.environ.get("OFFERS", 20)))
