"""For tests of parts whose threads cannot be stopped."""

import functools
import os
import signal
import traceback

import pytest


def forked(test):
    """Run a test in a child process, which takes the test's threads with it when it ends."""

    @functools.wraps(test)
    def run(*arguments, **fixtures):
        reading, writing = os.pipe()
        if (pid := os.fork()) == 0:
            code = 1
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(120)
                test(*arguments, **fixtures)
                code = 0
            except BaseException:
                os.write(writing, traceback.format_exc().encode()[-30_000:])
            finally:
                os._exit(code)
        os.close(writing)
        with open(reading) as failure:
            if status := os.waitpid(pid, 0)[1]:
                pytest.fail(failure.read() or f"the child ended with wait status {status}", pytrace=False)

    return run
