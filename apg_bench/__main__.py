"""`python -m apg_bench` is `apg-bench`."""

from apg_bench.cli.main import main

if __name__ == "__main__":
    main()
