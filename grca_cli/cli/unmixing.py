"""The commands that fill a run folder."""

from pathlib import Path
from typing import Any

import click

from grca_cli.cli import options
from grca_cli.cli.signals import running_clock
from grca_cli.cli.streams import open_streams, say
from grca_cli.errors import InputError
from grca_cli.methods import unmix_settings
from grca_cli.settings import DetectSettings, UnmixSettings
from grca_cli.settings.fields import flag


def _unmix(cube: Path, settings: UnmixSettings) -> Path:
    from grca_cli.commands.summary import summarise
    from grca_cli.commands.unmix import unmix_cube

    open_streams(settings.quiet)
    with running_clock(settings) as clock:
        run, was_complete = unmix_cube(cube, settings, clock)
    say("This run is complete already.\n" * was_complete + summarise(run.path, run.record))
    return run.path


@click.command()
@click.argument("cube", type=options.PATH)
@options.flags("unmix")
def unmix(cube: Path, config: Path | None, **flags: Any) -> None:
    """Map how much of each material every pixel holds.

    CUBE is a GeoTIFF, either file of an ENVI pair, or a MATLAB, EMIT, PRISMA or NEON file. The maps go into the
    folder given with -o. The same command resumes a run that was stopped.

    \b
    Example:
      grca unmix cube.hdr -e library.csv -o run
      grca unmix tile.tif -e library.sli --group-by level_1 --method bundles -o run
    """

    _unmix(cube, unmix_settings(options.read_file(config).get("unmix", {}), options.given("unmix", flags)))


@click.command()
@click.argument("source", metavar="RUN|CUBE", type=options.PATH)
@options.flags("detect", "unmix")
def detect(source: Path, config: Path | None, **flags: Any) -> None:
    """Map where the mixing is nonlinear.

    From a finished RUN this needs no new sampling. A CUBE is unmixed first, with every option of `unmix`.

    \b
    Example:
      grca detect run --eta 1.5 --costs 1,3
      grca detect cube.hdr -e library.csv -o run
    """
    stored, rule, unmixing = options.read_file(config), options.given("detect", flags), options.given("unmix", flags)
    if "threshold" in rule and rule.setdefault("costs", None):
        raise InputError("--threshold and --costs both set the threshold. Give one of them.")
    settings = DetectSettings(**stored.get("detect", {}) | rule)
    from grca_cli.commands.detect import detect_nonlinearity, require_probability

    if source.is_dir() or not (source.exists() or unmixing):
        for key in unmixing.keys() - {"quiet", "threads"}:
            raise InputError(f"{flag(key)} is for unmixing a cube, but {source} is a folder. Leave it out.")
        open_streams((stored.get("unmix", {}) | unmixing).get("quiet", False))
    else:
        first = unmix_settings(stored.get("unmix", {}), unmixing)
        require_probability(first.method)
        source = _unmix(source, first)
    say(detect_nonlinearity(source, settings))
