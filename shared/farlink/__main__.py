import gc
import sys


def main() -> None:
    gc.set_threshold(200_000)  # imports make that many objects and no garbage, and looking takes a fifth of a start
    try:
        from farlink import cli  # here, so that Ctrl-C during the import ends as quietly as at any other time

        cli.main()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # nor need they be looked at on the way out


if __name__ == "__main__":
    main()
