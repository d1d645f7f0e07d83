"""Servers that several tests use in turn, without one test's failure becoming the next one's."""

from contextlib import ExitStack, contextmanager


class Shared:
    """`build(start)` makes what the tests get. `start(kind, ...)` gives `kind` a new folder."""

    def __init__(self, tmp_path_factory, build):
        self._folders, self._build = tmp_path_factory, build
        self._started = []
        self._unblamed = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop()
        assert not self._unblamed, f"between two tests: {self._unblamed}"

    @contextmanager
    def lend(self, request):
        """Fails this test if a server breaks during it. After any failure the next gets new."""
        if self._broken():
            self._unblamed += self._discard()
        failures = request.session.testsfailed
        try:
            if not self._started:
                self._value = self._build(self._start)
            yield self._value
        except BaseException:
            self._discard()
            raise
        if self._broken() or request.session.testsfailed > failures:
            faults = self._discard()
            assert not faults, "\n".join(faults)

    def _start(self, kind, *arguments, **keywords):
        self._started.append(kind(self._folders.mktemp(kind.__name__), *arguments, **keywords))
        return self._started[-1]

    def _broken(self):
        return any(each.fault for each in self._started)

    def _discard(self):
        faults = [each.fault for each in self._started if each.fault]
        try:
            self._stop()
        except Exception as error:
            return faults or [str(error)]
        return faults

    def _stop(self):
        started, self._started = self._started, []
        with ExitStack() as stopping:
            for each in started:
                stopping.callback(each.stop)
