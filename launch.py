"""Train one policy or a grid of them: `python launch.py --help`."""

from apg_bench.cli.main import launch

if __name__ == "__main__":
    launch()
