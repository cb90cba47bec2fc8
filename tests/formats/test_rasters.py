import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal

from grca_cli.errors import GrcaError, InputError
from grca_cli.formats.cubes import open_cube
from grca_cli.formats.files import write_atomically
from grca_cli.formats.rasters import check_format, open_raster, require_same_grid, stored_name, write_raster
from grca_cli.model import Grid
from tests.formats.scenes import TRANSFORM

GRID = Grid(300, 270, TRANSFORM, rasterio.CRS.from_epsg(32633).to_wkt())
NAMES = ("=1+1", "clay, wet {A}", "b\u00e9ton &amp; <\u8349>", "2000 um", "; x")
both_formats = pytest.mark.parametrize("suffix", [".tif", ".img"])


def write(path, values, grid=GRID, **options):
    names = NAMES[: len(values)]
    write_raster(path, grid, names, lambda window: values[:, *window.slices], values.dtype.name, **options)
    return [path, path.with_suffix(".hdr")] if path.suffix == ".img" else [path]


def noise(bands=5):
    values = np.random.default_rng(0).random((bands, 300, 270), "f4")
    values[:, :256, :256] = -np.nan
    return values


@both_formats
def test_values_names_and_grid_come_back(tmp_path, suffix):
    files = write(tmp_path / f"map{suffix}", noise())
    assert sorted(tmp_path.iterdir()) == sorted(files)
    names = tuple(stored_name(name, "envi" if suffix == ".img" else "gtiff") for name in NAMES)
    with open_raster(files[-1]) as raster, rasterio.open(files[0]) as independent:
        assert raster.names == independent.descriptions == names
        assert_array_equal(raster.read(GRID.whole), noise(), strict=True)
        assert_array_equal(independent.read(), noise())
        assert (tuple(independent.transform)[:6], independent.crs.to_epsg()) == (TRANSFORM, 32633)
        require_same_grid(raster, GRID, "the cube")
    first = [file.read_bytes() for file in files]
    assert [file.read_bytes() for file in write(files[0], noise())] == first


@both_formats
def test_bytes_have_255_for_nodata(tmp_path, suffix):
    with open_raster(write(tmp_path / f"map{suffix}", np.uint8([[[0, 1, 255]]]), Grid(1, 3))[0]) as raster:
        assert raster.grid == Grid(1, 3)
        assert_array_equal(raster.read(raster.grid.whole), [[[0, 1, np.nan]]])


@both_formats
def test_a_cube_keeps_its_wavelengths_and_scale(tmp_path, suffix):
    with open_cube(write(tmp_path / f"cube{suffix}", noise(2), wavelengths=np.array([400.125, 1e3 / 3]))[0]) as cube:
        assert (cube.info.wavelengths.tolist(), cube.info.scale) == ([400.125, 1e3 / 3], 1)


@both_formats
def test_threads_may_write_different_files(tmp_path, suffix):
    with ThreadPoolExecutor(4) as pool:
        written = list(pool.map(lambda number: write(tmp_path / f"{number}{suffix}", noise(2)), range(8)))
    assert all(len({files[part].read_bytes() for files in written}) == 1 for part in (0, -1))


@both_formats
@pytest.mark.parametrize("limit", [100, 200_000])
def test_a_full_disk_leaves_nothing(tmp_path, suffix, limit):
    code = f"""
import resource, pathlib, pytest
from tests.formats.test_rasters import GrcaError, noise, write
resource.setrlimit({resource.RLIMIT_FSIZE}, ({limit}, {limit}))
with pytest.raises(GrcaError, match="could not be written") as failure:
    write(pathlib.Path({str(tmp_path / "map") + suffix!r}), noise())
assert failure.value.exit_code == 1
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, cwd=__file__.rsplit("/", 3)[0])
    assert list(tmp_path.iterdir()) == []


@both_formats
def test_the_callers_own_error_passes_through(tmp_path, suffix):
    with pytest.raises(ZeroDivisionError):
        write_raster(tmp_path / f"map{suffix}", GRID, ["a"], lambda window: 1 / 0)
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(GrcaError, match="could not be written"):
        write(tmp_path / "absent" / f"map{suffix}", noise(1))


def test_a_failed_atomic_write_leaves_no_draft(tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(IsADirectoryError):
        write_atomically(tmp_path / "taken", b"x")
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


def test_envi_is_refused_only_for_grids_that_it_distorts():
    check_format(replace(GRID, transform=(4, 3, 100, 3, -4, 200)), "envi")
    check_format(replace(GRID, transform=(4, 0, 100, 0, -9, 200), crs=None), "envi")
    for transform in ((4, 1, 100, 0, -4, 200), (4, 6, 100, 3, -8, 200)):
        check_format(replace(GRID, transform=transform), "gtiff")
        with pytest.raises(InputError, match="--format gtiff"):
            check_format(replace(GRID, transform=transform), "envi")


def test_grids_must_agree_where_both_are_known(tmp_path):
    with open_raster(write(tmp_path / "mask.tif", noise(1))[0]) as raster:
        require_same_grid(raster, Grid(300, 270), "the cube")
        for change, cause in (
            ({"rows": 299}, "300 x 270 pixels"),
            ({"transform": (30, 0, 366045, 0, -30, 5807085)}, "up to 1 pixels away"),
            ({"crs": rasterio.CRS.from_epsg(32632).to_wkt()}, "EPSG:32632"),
        ):
            with pytest.raises(InputError, match=cause):
                require_same_grid(raster, replace(GRID, **change), "the cube")


def test_a_finished_rerun_needs_no_numpy():
    code = "import sys, grca_cli.formats.files, grca_cli.formats.config; assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
