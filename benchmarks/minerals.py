"""Naming minerals whose very samples the library lacks, and counting a scene's materials."""

import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from benchmarks.sets import save_scene
from benchmarks.tools import python
from grca_cli.commands.identify import name_spectra
from grca_cli.compiled.team import Team
from grca_cli.formats.libraries import read_spectra
from grca_cli.inputs.opening import open_source
from grca_cli.inputs.survey import sample_cube
from grca_cli.maths import mixing
from grca_cli.maths.counting import count_materials
from grca_cli.model import Library
from grca_cli.report.tables import Table
from grca_cli.settings import CubeSettings

_COMMON = (
    "actinolite alunite buddingtonite calcite chlorite dickite dolomite epidote goethite gypsum hematite illite "
    "jarosite kaolinite montmorillonite muscovite nontronite pyrophyllite serpentine talc"
)
_SEEDS = range(1000, 1020)  # the priors were chosen on others


class Usgs(NamedTuple):
    """Those with no gap from 420 to 2450 nm, outside the water bands."""

    spectra: np.ndarray
    names: np.ndarray
    samples: np.ndarray  # the grain sizes of one sample share this
    wavelengths: np.ndarray
    is_mineral: np.ndarray

    @classmethod
    def read(cls, data: Path) -> "Usgs":
        file = read_spectra(data / "files/usgs/s06av18a_envi")
        nm = np.sort(file.wavelengths)
        used = (nm >= 420) & (nm <= 2450) & (abs(nm - 1400) >= 60) & (abs(nm - 1875) >= 85)
        values = file.values[np.argsort(file.wavelengths)][used]
        names, samples = np.array([[name.split()[0].lower(), name.split()[1].split(".")[0]] for name in file.names]).T
        whole, minerals = (
            np.isfinite(values).all(axis=0),
            np.arange(len(names)) <= np.flatnonzero(names == "zoisite")[-1],
        )
        return cls(values[:, whole], names[whole], samples[whole], nm[used], minerals[whole])

    def held_out(
        self, common: bool, count: int, others: bool, generator: np.random.Generator
    ) -> tuple[Library, list[str], np.ndarray]:
        """The library less one sample of each of some minerals, their names, and those samples."""
        sizes = {name: len(set(self.samples[self.names == name])) for name in self.names[self.is_mineral].tolist()}
        pool = [
            name for name in sizes if (name in _COMMON.split() and sizes[name] > 1) or (not common and sizes[name] > 2)
        ]
        chosen = generator.permutation([name for name in pool if common or sizes[name] > 2])[:count].tolist()
        held = [generator.choice(np.flatnonzero((self.names == name) & self.is_mineral)) for name in chosen]
        out = np.any([(self.names == self.names[one]) & (self.samples == self.samples[one]) for one in held], axis=0)
        kept = ~out & (self.is_mineral | others)
        names, labels = np.unique(self.names[kept], return_inverse=True)
        return (
            Library.of(names.tolist(), self.spectra[:, kept], labels, self.wavelengths),
            chosen,
            self.spectra[:, held],
        )


def _mix(spectra: np.ndarray, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """One to three at a time, half of them by Hapke's model: the noisy spectra, and their fractions."""
    present = generator.random((spectra.shape[1], count)).argsort(axis=0) < generator.integers(1, 4, count)
    fractions = generator.exponential(size=present.shape) * present
    fractions /= fractions.sum(axis=0)
    intimate = mixing.spectra_of(mixing.hapke(spectra, 30, 0), np.vstack([fractions, np.ones(count)]))
    mixed = np.where(np.arange(count) % 2, spectra @ fractions, intimate) * generator.uniform(0.5, 1, count)
    return mixed + generator.normal(0, 0.003, mixed.shape), fractions


def naming_scores(usgs: Usgs, common: bool, seeds: range) -> tuple[dict[str, list[list[bool]]], list[bool]]:
    """By method, whether its first name is present and the dominant among its first three; and if sure names are."""
    scores, sure = {"NNLS": [], "identify": []}, []
    for generator in map(np.random.default_rng, seeds):
        library, names, held = usgs.held_out(common, 20, False, generator)
        spectra, fractions = _mix(held, 100, generator)
        found = name_spectra(library, spectra, 5, Team())
        for spectrum, truth, named in zip(spectra.T, fractions.T, found, strict=True):
            amounts = np.bincount(library.labels, nnls(library.members, spectrum, maxiter=9999)[0])
            present, listed = set(np.array(names)[truth > 0]), [match["material"] for match in named.matches]
            for key, ranked in (("NNLS", [library.names[k] for k in np.argsort(-amounts)]), ("identify", listed)):
                scores[key].append([bool(present & set(ranked[:1])), names[truth.argmax()] in ranked[:3]])
            sure += [match["material"] in present for match in named.matches if match["probability"] > 0.9]
    return scores, sure


def _naming(usgs: Usgs) -> None:
    rows = []
    for common in (True, False):
        scores, sure = naming_scores(usgs, common, _SEEDS)
        for key, score in scores.items():
            shares = [f"{share:.1%}" for share in np.mean(score, axis=0)]
            rows.append(
                [f"{'common' if common else 'random'}, {key}", *shares, f"{np.mean(sure):.1%}" * (key != "NNLS")]
            )
    header = ["", "first is present", "dominant in first three", "right, of those over 0.9"]
    print(Table("Naming held-out minerals", header, rows).text(), flush=True)


def _mapping(usgs: Usgs, work: Path) -> None:
    rows = []
    for common in (True, False):
        found, ratios = [], []
        for generator in map(np.random.default_rng, _SEEDS[:10]):
            library, names, held = usgs.held_out(common, 5, True, generator)
            spectra = _mix(held, 10_000, generator)[0]
            cube, table = save_scene(work, spectra.reshape(-1, 100, 100), library)
            command = "-m", "grca_cli", "unmix", cube, "-e", table, "-o", work / "run", "--restart", "--quiet"
            seconds, started = python(*command, "--method", "sparse").seconds, time.perf_counter()
            for spectrum in spectra.T[:100]:
                nnls(library.members, spectrum, maxiter=9999)
            ratios.append(seconds / (100 * (time.perf_counter() - started)))
            listed = [line.split(",")[0] for line in (work / "run/materials.csv").read_text().splitlines()[1:9]]
            found.append(len(set(listed) & set(names)))
        rows.append(
            [
                "common" if common else "random",
                " ".join(map(str, found)),
                f"{np.mean(found):.1f}",
                f"{np.median(ratios):.3f}",
            ]
        )
    header = ["", "of the five, in the first eight", "mean", "time over NNLS"]
    print(Table("sparse on scenes of five held-out minerals", header, rows).text(), flush=True)


def _counting(usgs: Usgs, data: Path) -> None:
    generator, errors = np.random.default_rng(_SEEDS[0]), []
    for count in list(range(3, 9)) * 10:
        clean = generator.permutation(usgs.spectra, axis=1)[:, :count] @ generator.dirichlet([1] * count, 10_000).T
        errors.append(
            count_materials(clean + generator.normal(0, np.mean(clean**2 / 1000) ** 0.5, clean.shape)).materials - count
        )
    print(
        f"Counts of 3 to 8 at 30 dB: {np.mean(np.abs(errors) == 0):.0%} exact, {np.mean(np.abs(errors) <= 1):.0%} "
        "within 1"
    )
    print(real_counts(data))


def real_counts(data: Path) -> str:
    found = []
    for name, truth in (("samson", 3), ("jasper", 4)):
        cells = sample_cube(open_source(data / "scenes" / name / "cube.hdr", CubeSettings()), CubeSettings())[1]
        found.append(f"{name} {count_materials(np.hstack([cell.spectra for cell in cells])).materials} for {truth}")
    return ", ".join(found)


def minerals(data: Path, work: Path) -> None:
    usgs = Usgs.read(data)
    _naming(usgs)
    _mapping(usgs, work)
    _counting(usgs, data)
