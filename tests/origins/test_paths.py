import pytest

REFUSED = [
    b"", b"..", b"../secret", b"a/../../secret", b"./a", b"a/.", b"/secret", b"//host/a", b"a//b",
    b"a/", b"..\\secret", b"%2e%2e/secret", b"%252e%252e%252fsecret", b"..;/secret", b".. /secret",
    b"a\r\nHost: b", b"a\0", b"a\n", b"a\x7f", b"a%00", b"\xff", b"\xc0\xae\xc0\xae/a", b"a" * 1025,
]  # fmt: skip
ENCODED = {
    "a?b=c": "a%3Fb%3Dc",
    "a#b": "a%23b",
    "@host:1/a": "%40host%3A1/a",
    "100%": "100%25",
    "a%2Fb": "a%252Fb",
    "é +;": "%C3%A9%20%2B%3B",
    ".hidden/a..b": ".hidden/a..b",
}


def test_a_key_that_could_leave_the_folder_is_a_plain_miss(cache, web, elsewhere):
    keys = [b"web:" + name for name in [*REFUSED, elsewhere.url.encode()]]
    before = cache.status()["origins"]["web"]["refused_keys"]
    assert cache.client().mget(keys) == [None] * len(keys)
    assert web.requests == elsewhere.requests == []
    assert cache.status()["origins"]["web"]["refused_keys"] == before + len(keys)


def test_every_other_character_stays_part_of_the_name(cache, web):
    for name, path in ENCODED.items():
        web.put(path, name.encode())
        assert cache.client().get(f"web:{name}") == name.encode()


@pytest.mark.parametrize("location", ["b", "/files/b", "{web}/files/b", "../files/b?c=d"])
def test_a_redirect_within_the_folder_is_followed(cache, web, location):
    web.put("a", b"", 302, Location=location.format(web=web.url))
    web.put("b", b"found")
    assert cache.client().get("web:a") == b"found"


@pytest.mark.parametrize(
    "location",
    [
        "{other}/files/b", "//{other_host}/files/b", "http://{host}@{other_host}/files/b",
        "https://{host}/files/b", "/secret", "../secret", "/files-private/b", "/files/../secret",
        "/files/%2e%2e/secret", "/files/..%2fsecret", "/files/..\\secret", "http://[", "",
    ],
)  # fmt: skip
def test_any_other_redirect_is_an_error(cache, web, elsewhere, location):
    hosts = {"host": web.url[7:], "other_host": elsewhere.url[7:]}
    web.put("a", b"", 307, Location=location.format(other=elsewhere.url, **hosts))
    assert b"outside the origin" in cache.wire().call("GET", "web:a")
    assert (web.requests, elsewhere.requests) == (["/files/a"], [])


def test_a_loop_of_redirects_ends(cache, web):
    web.put("a", b"", 301, Location="a")
    assert b"more than 3 times" in cache.wire().call("GET", "web:a")
