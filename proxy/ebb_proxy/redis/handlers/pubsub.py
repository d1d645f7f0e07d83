"""SUBSCRIBE and its kin."""

from ebb_proxy.commands.command import Command
from ebb_proxy.redis.handlers.interface import Client
from ebb_proxy.redis.state.subscribers import Subscriber
from ebb_proxy.resp.frame import Frame


async def subscription(
    client: Client, frame: Frame, command: Command, kind: type[Subscriber] = Subscriber
) -> bytes:
    session, fleet = client.session, client.server.fleet
    async with fleet.slot_map_lock.steady():
        if (outage := fleet.router.home.links.outage) is not None:
            return outage
        subscriber = session.subscriber = session.subscriber or kind(
            client, fleet, client.server.subscribers
        )
        await subscriber.run(frame, subscribing=b"un" not in command.name)
    if not any(subscriber.names.values()):
        subscriber.close()
        session.subscriber = None
    client.refresh()
    # The confirmations have gone out with the messages, in the order that they came.
    return b""
