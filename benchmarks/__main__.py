import os
import tempfile
from importlib import import_module
from pathlib import Path

import click

PARTS = ("sampler", "solvers", "scale", "accuracy", "priors", "areas")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--data", type=click.Path(exists=True, path_type=Path), envvar="GRCA_TEST_DATA", help="The real data.")
@click.option("--baseline", type=click.Path(exists=True, path_type=Path), help="A folder whose sampler.py to time too.")
def main(parts: tuple[str, ...], data: Path | None, baseline: Path | None) -> None:
    """Print every figure, or those of PARTS. Run nothing else meanwhile."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from benchmarks.tools import Bench

    with tempfile.TemporaryDirectory(prefix="grca-benchmark-") as folder:
        for part in parts or PARTS:
            click.echo(f"\n== {part}")
            import_module(f"benchmarks.{part}").measure(Bench(Path(folder), data, baseline))


main()
