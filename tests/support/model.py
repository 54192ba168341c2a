"""Offers for `pacer serve`: each impression's id is the campaign that wants it."""

from pacer.service import Offer


def offers(request, impression):
    return [Offer(impression.id, 0.004 / (request.id != "breaks"))]


def decode(text):
    return int(text, 16)


async def awaited(request, impression):
    return []
