"""Shared answers."""

from hybridsdn.web.cache import AnswerCache


def test_an_answer_is_shared_by_those_who_ask_the_same(monkeypatch):
    monkeypatch.setattr("hybridsdn.web.cache.time.monotonic", lambda: 0.0)
    cache = AnswerCache()
    assert [cache.get("/flows", query, lambda n=n: n) for n, query in enumerate(["", "", "limit=1"])] == [0, 0, 2]


def test_an_answer_that_an_order_overtook_is_not_given_out_again():
    cache = AnswerCache()

    def overtaken():
        cache.clear()
        return "before the order"

    assert cache.get("/topology", "", overtaken) == "before the order"
    assert cache.get("/topology", "", lambda: "after it") == "after it"
