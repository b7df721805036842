"""The entry point of the hybridsdn command."""

import signal
import sys


def main() -> None:
    # This comes before the imports, which are a good part of a controller's start. It accepts the signal later.
    if sys.argv[1:2] == ["run"]:
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    from hybridsdn.cli import main as cli

    cli.main()


if __name__ == "__main__":
    main()
