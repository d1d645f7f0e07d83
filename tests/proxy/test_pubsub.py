import pytest

from tests.servers import key_on, wait_until
from tests.wire import command

both_protocols = pytest.mark.parametrize("protocol", [2, 3])


def transcript(server, protocol):
    """All that a subscriber and a publisher are told. A PING marks each step's end."""
    listener, publisher, heard = server.wire(protocol), server.wire(protocol), []

    def listen(*lines):
        listener.socket.sendall(b"".join(command(*s.split()) for s in [*lines, "PING end"]))
        while not (heard.append(listener.read()) or heard[-1].endswith(b"\r\nend\r\n")):
            assert heard[-1], "the connection closed"

    def publish(line, messages):
        heard.extend(publisher.pipeline(line))
        heard.extend(listener.read() for _ in range(messages))

    listen("UNSUBSCRIBE", "SUBSCRIBE a b a", "PSUBSCRIBE a* [xy]", "SSUBSCRIBE s t", "PING")
    publish("PUBLISH a 1", 2)
    publish("PUBLISH x 2", 1)
    publish("SPUBLISH s 3", 1)
    publish("PUBLISH s 4", 0)
    for question in ("NUMSUB a b c", "NUMPAT", "SHARDNUMSUB s", "CHANNELS a*"):
        publish(f"PUBSUB {question}", 0)
    listen("GET k", "CLIENT GETNAME", "NONSENSE", "SUBSCRIBE", "UNSUBSCRIBE a none")
    publish("PUBLISH a 5", 1)
    listen("PUNSUBSCRIBE a*", "PUNSUBSCRIBE", "UNSUBSCRIBE", "GET k", "SUNSUBSCRIBE s t", "GET k")
    listen("SUBSCRIBE again", "RESET", "GET k")
    return heard


@both_protocols
def test_a_subscriber_hears_what_one_server_would_say(proxy, start_server, protocol):
    assert transcript(proxy, protocol) == transcript(start_server(), protocol)


@both_protocols
@pytest.mark.parametrize("shard", range(3))
def test_a_script_publishes_once_from_any_shard(proxy, protocol, shard):
    listener, client = proxy.wire(protocol), proxy.client()
    listener.call("SUBSCRIBE", "news")
    for text in ("first", "second"):
        script = "return redis.call('publish', 'news', ARGV[1])"
        assert client.eval(script, 1, key_on(shard, 3), text) == 1
        assert listener.read()[1:] == command("message", "news", text)[1:]


def test_messages_keep_their_order(proxy):
    listener = proxy.wire()
    listener.call("SUBSCRIBE", "news")
    proxy.wire().pipeline(*(f"PUBLISH news {number}" for number in range(2000)))
    for number in range(2000):
        assert listener.read() == command("message", "news", number)


def test_a_subscriber_that_leaves_is_no_longer_counted(proxy):
    listener, client = proxy.wire(), proxy.client()
    listener.call("SUBSCRIBE", "brief")
    assert client.publish("brief", "x") == 1
    listener.close()
    wait_until(lambda: client.publish("brief", "x") == 0)


def test_hello_changes_the_protocol_of_messages(proxy):
    listener = proxy.wire(3)
    listener.call("SUBSCRIBE", "switch")
    listener.call("HELLO", 2)
    proxy.client().publish("switch", "x")
    assert listener.read() == command("message", "switch", "x")
