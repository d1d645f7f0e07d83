import re

from tools import commands_page


def test_the_page_is_current():
    assert commands_page.PAGE.read_text() == commands_page.render(), "run `make docs`"


def test_the_page_lists_every_ebb_command(proxy):
    offered = set(re.findall(r"EBB \w+", proxy.wire().call("EBB", "HELP").decode()))
    assert offered | {"EBB HELP"} == set(re.findall(r"`(EBB \w+)", commands_page.render()))
