import sys


def main() -> None:
    try:
        from farlink import cli  # here, so that Ctrl-C during the import ends as quietly as at any other time

        cli.main()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
