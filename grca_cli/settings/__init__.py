"""Every setting of every command, with its one default. Nothing here imports NumPy, so that `--help` is quick."""

from dataclasses import dataclass
from pathlib import Path

from grca_cli.settings import parsers as parse
from grca_cli.settings.fields import setting
from grca_cli.settings.reading import CubeSettings, LibrarySettings

SCENARIOS = ("linear", "mixed")
BURN_IN_SHARE = 0.4
ETA = 2.0
LARGEST_DEFAULT_TILE = 256
_SEED = parse.whole(0, 2**63)
_SECONDS = parse.number(0, 1e9)
_ETA = parse.number(1e-6, 1e6)


def _name(text: str) -> str:
    return text.strip().lower()


@dataclass(frozen=True)
class Output:
    output: Path | None = setting(None, parse.path, "PATH", "Where to write.", short="-o", shapes_result=False)


@dataclass(frozen=True)
class Quiet:
    quiet: bool = setting(False, parse.switch, "", "Print errors alone.", shapes_result=False)


@dataclass(frozen=True)
class Replace:
    overwrite: bool = setting(False, parse.switch, "", "Replace files that grca did not write.", shapes_result=False)


@dataclass(frozen=True)
class Json:
    quiet: bool = setting(False, parse.switch, "", "Print no warnings.")
    json: bool = setting(False, parse.switch, "", "Print JSON.")


@dataclass(frozen=True)
class Seed:
    seed: int = setting(0, _SEED, "N", "Seed of the random numbers.")


@dataclass(frozen=True)
class Threads:
    threads: int | None = setting(
        None, parse.whole(1, 4096), "N", "Threads to use. [default: the cores allowed]", shapes_result=False
    )


@dataclass(frozen=True)
class Endmembers:
    endmembers: tuple[Path, ...] = setting(
        (), parse.path, "LIBRARY", "The spectral library: a file or a folder. Repeatable.", short="-e", repeats=True
    )


@dataclass(frozen=True)
class ModelSettings:
    """The method, and the settings that only some methods use."""

    method: str = setting("grca+", _name, "NAME", "One of {methods}.")
    iterations: int = setting(1000, parse.whole(1, 10**6), "N", "Iterations of the sampler, burn-in included.")
    burn_in: int | None = setting(
        None, parse.whole(0, 10**6), "N", f"Iterations to discard. [default: {BURN_IN_SHARE:.0%} of them]"
    )
    effective_draws: int | None = setting(
        None,
        parse.whole(10, 10_000),
        "N",
        "In place of those two: end burn-in by a test, and stop each tile at N effective draws. 100 is quick and good.",
    )
    smoothness: float | None = setting(
        None, parse.number(0.01, 1000), "X", "Fix how strongly neighbours agree (alpha3). [default: estimated]"
    )
    noise_variance: float | Path | None = setting(
        None, parse.variance_or_path, "X|CSV", "Fix the noise, for all bands or for each. [default: estimated]"
    )
    noise_model: str | None = setting(
        None,
        parse.choice("white", "correlated", "library"),
        "white|correlated|library",
        "'correlated' adds a smooth model error; 'library' the variation within the library's classes. [default: "
        "library for the samplers and auto where classes have several spectra; else correlated for auto; else white]",
    )
    kernel: str = setting("fast", parse.choice("fast", "hmc"), "fast|hmc", "'hmc' is the paper's exact, slow move.")
    etas: tuple[float, ...] = setting(
        (1.0, 1.5, 2.0, 2.5, 3.0), parse.listed(_ETA, 32), "LIST", "Energy ratios for which 'probability' has a band."
    )
    levels: int = setting(6, parse.whole(2, 16), "N", "Classes of nonlinearity, for rca.")
    granularity: float = setting(1.6, parse.number(0, 10), "X", "The Potts parameter of rca.")
    incidence: float = setting(30.0, parse.number(0, 89), "DEGREES", "Angle of the light, for Hapke's model.")
    emission: float = setting(0.0, parse.number(0, 89), "DEGREES", "Angle of the view, for Hapke's model.")
    most_classes: int = setting(3, parse.whole(1, 3), "N", "In one pixel, beside shade, for mesma.")
    least_gain: float = setting(0.007, parse.number(0, 1), "X", "The fall in RMSE for which mesma adds a class.")

    @property
    def discarded(self) -> int:
        return int(BURN_IN_SHARE * self.iterations) if self.burn_in is None else self.burn_in


@dataclass(frozen=True)
class BatchSettings(Quiet, Threads):
    """How a run is carried out. None of these changes its result."""

    scheduler: str | None = setting(None, str, "ADDRESS", "Run tiles on this Dask cluster.", shapes_result=False)
    checkpoint_every: float = setting(60.0, _SECONDS, "SECONDS", "Time between checkpoints.", shapes_result=False)
    time_limit: float | None = setting(
        None, _SECONDS, "SECONDS", "Save and exit 75 after this long; run again to go on.", shapes_result=False
    )
    overwrite: bool = setting(False, parse.switch, "", "Replace a different run in the folder.", shapes_result=False)
    restart: bool = setting(False, parse.switch, "", "Start afresh, whatever run is there.", shapes_result=False)


@dataclass(frozen=True)
class MapSettings:
    format: str = setting("gtiff", parse.choice("gtiff", "envi"), "gtiff|envi", "Format of the maps.")
    tile_size: int | None = setting(
        None,
        parse.whole(4, 4096),
        "N",
        f"Side of a tile in pixels. [default: {LARGEST_DEFAULT_TILE}, less for many materials]",
    )


@dataclass(frozen=True)
class Assurance:
    calibration: Path | None = setting(
        None, parse.path, "RUN", "Use that run's bands, scale, noise, adaptation and standards."
    )
    standards: Path | None = setting(
        None, parse.path, "TABLE", "Known fractions of some samples. All fractions are then in their measure, as mass."
    )
    properties: Path | None = setting(
        None, parse.path, "TABLE", "Each material's density and grain_size, which give mass_fraction."
    )
    require: str | None = setting(
        None, parse.choice("good", "caution"), "good|caution", "Exit 3 if the verdict is worse.", shapes_result=False
    )


# A dataclass lists the fields of its last base first, and that is the order of `--help`.
@dataclass(frozen=True)
class UnmixSettings(
    BatchSettings, MapSettings, Assurance, CubeSettings, LibrarySettings, Seed, ModelSettings, Output, Endmembers
):
    pass


@dataclass(frozen=True)
class DetectSettings:
    eta: float | None = setting(
        None, _ETA, "X", f"Nonlinear means an energy over eta times the residual's. [default: {ETA:g}]"
    )
    threshold: float = setting(0.5, parse.number(0, 1), "P", "The probability above which a pixel is nonlinear.")
    costs: tuple[float, float] | None = setting(None, parse.costs, "A0,A1", "Set the threshold to A1 / (A0 + A1).")
    false_alarm_rate: float | None = setting(
        None,
        parse.number(0.001, 0.5),
        "P",
        "Set the threshold, and eta unless it is given, to flag this share of linear pixels.",
    )

    @property
    def cutoff(self) -> float:
        return self.costs[1] / sum(self.costs) if self.costs else self.threshold


@dataclass(frozen=True)
class ZoneSettings:
    zone_field: str | None = setting(None, str, "NAME", "The field that names each polygon. Equal names are joined.")
    zone_layer: str | None = setting(None, str, "NAME", "The layer of a GeoPackage that has several.")


@dataclass(frozen=True)
class ZoneChoice:
    zones: Path | None = setting(None, parse.path, "FILE", "Polygons in any CRS, or a raster of numbers.")
    reference: Path | None = setting(
        None, parse.path, "FILE", "Known fractions at a random sample of places, by which to correct the estimates."
    )


@dataclass(frozen=True)
class AreasSettings(Quiet, Replace, Output, ZoneSettings, ZoneChoice):
    pass


@dataclass(frozen=True)
class EvaluateSettings(ZoneSettings, Json):
    truth: Path | None = setting(None, parse.path, "FILE", "A raster of true abundances; or fractions at points.")
    truth_energy: Path | None = setting(None, parse.path, "RASTER", "True nonlinear energy; above 0 is nonlinear.")
    classes: Path | None = setting(None, parse.path, "FILE", "A raster or polygons of zones, to score one by one.")


@dataclass(frozen=True)
class SimulateSettings(Quiet, Replace, Seed, LibrarySettings, Output, Endmembers):
    scenario: str = setting("mixed", parse.choice(*SCENARIOS), "linear|mixed", "Which of the paper's scenes.")
    size: tuple[int, int] = setting((100, 100), parse.size, "ROWSxCOLS", "Size of the scene.")
    noise_variance: float = setting(3e-4, parse.number(0, 1e3), "X", "Variance of the noise in each band.")
    granularity: float = setting(1.6, parse.number(0, 10), "X", "The Potts parameter of the class map.")
    post_nonlinear: float = setting(0.2, parse.number(-10, 10), "X", "The b of the post-nonlinear class.")
    abundance_variance: float = setting(1.0, parse.number(1e-6, 100), "X", "Of the half-normal abundances of class 1.")
    coefficient_variance: float = setting(0.1, parse.number(0, 100), "X", "Of the nonlinear coefficients of class 6.")


@dataclass(frozen=True)
class ReproduceSettings(BatchSettings, Output):
    scenarios: tuple[str, ...] = setting(SCENARIOS, parse.listed(parse.choice(*SCENARIOS)), "LIST", "Scenes to run.")
    methods: tuple[str, ...] = setting(
        ("ncls", "fcls", "gbm", "ppnmm", "nm", "rca", "grca", "grca+"), parse.listed(_name), "LIST", "Methods to run."
    )
    seeds: tuple[int, ...] = setting((0,), parse.listed(_SEED), "LIST", "A scene for each; the tables give the mean.")


@dataclass(frozen=True)
class InfoSettings(LibrarySettings, CubeSettings, Json):
    pass


@dataclass(frozen=True)
class IdentifySettings(Json, Replace, Threads, CubeSettings, LibrarySettings, Endmembers):
    top: int = setting(5, parse.whole(1, 100), "N", "How many materials to list for each spectrum.")
    output: Path | None = setting(None, parse.path, "FOLDER", "Write a table and a plot of each match.", short="-o")


@dataclass(frozen=True)
class ExtractionSettings(Quiet, Replace, CubeSettings, LibrarySettings, ZoneSettings, Seed, Output):
    count: int | None = setting(
        None, parse.whole(1, 64), "N", "How many endmembers to find. [default: estimated]", short="-n"
    )
    name_with: tuple[Path, ...] = setting((), parse.path, "LIBRARY", "Name them from this library.", repeats=True)
    spectra_each: int = setting(1, parse.whole(1, 200), "N", "Give each material this many spectra, for adaptive.")
    method: str = setting("nfindr", parse.choice("nfindr", "vca"), "nfindr|vca", "How to find them.")
    smoothing: int | None = setting(
        None,
        parse.whole(1, 15),
        "N",
        "Average N x N pixels first; 1 is none. [default: 3 for nfindr, unless that mixes them; else 1]",
    )
    regions: Path | None = setting(None, parse.path, "FILE", "Take the means of labelled pixels, polygons or points.")


@dataclass(frozen=True)
class ReportSettings(Quiet):
    cube: Path | None = setting(
        None, parse.path, "CUBE", "Draw the colour view from this image, not from the run's own preview."
    )


@dataclass(frozen=True)
class CompareSettings:
    methods: tuple[str, ...] = setting(
        (), parse.listed(_name), "LIST", "Methods to run. [default: those that suit the library]"
    )
    truth: Path | None = setting(None, parse.path, "RASTER", "True fractions, by which to score them too.")
    json: bool = setting(False, parse.switch, "", "Print JSON.")


@dataclass(frozen=True)
class CompileSettings(Quiet, Threads):
    method: tuple[str, ...] = setting((), _name, "NAME", "Only this method. Repeatable. [default: all]", repeats=True)


SECTIONS = {
    "unmix": UnmixSettings,
    "detect": DetectSettings,
    "compare": CompareSettings,
    "evaluate": EvaluateSettings,
    "areas": AreasSettings,
    "simulate": SimulateSettings,
    "reproduce": ReproduceSettings,
    "info": InfoSettings,
    "identify": IdentifySettings,
    "endmembers": ExtractionSettings,
    "report": ReportSettings,
    "compile": CompileSettings,
}
