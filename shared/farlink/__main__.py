"""The entry point of the `farlink` command and of `python -m farlink`."""

import gc
import sys


def main() -> None:
    """Run the command line, with the garbage collector tuned for a quick start and exit."""
    gc.set_threshold(200_000)  # imports make many objects and no garbage; collecting took a fifth of start-up
    try:
        from farlink import cli  # here, so that Ctrl-C during the import ends as quietly as at any other time

        cli.main()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # skips the final collection at exit


if __name__ == "__main__":
    main()
