"""Maps look right when a GIS opens them."""

from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import spectral
from numpy.testing import assert_allclose, assert_array_equal

from grca_cli import open_run, unmix_array
from grca_cli.model import Layer, Role, Window
from grca_cli.simulation.examples import random_library
from grca_cli.store.maps import read_layer, with_dominant
from tests.support import grca, manifest, save_scene

NAMES = ['<a href="x">&', "clay, wet", "béton", "rare"]


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    library = random_library(4, 8)
    cube = (np.random.default_rng(0).dirichlet([2, 2, 2, 0.2], (20, 1100)) @ library.T).transpose(2, 0, 1)
    cube[:, 0, 0], cube[:, 0, 1] = np.nan, 0
    return [*save_scene(tmp_path_factory.mktemp("wide"), cube, library, NAMES), "--method", "ncls", "-o"]


def test_maps_are_cloud_optimised_with_statistics_provenance_and_styles(command, tmp_path):
    grca(*command, tmp_path)
    assert not list(tmp_path.glob(".grca-*"))
    with rasterio.open(tmp_path / "fraction.tif") as raster, rasterio.open(tmp_path / "dominant.tif") as dominant:
        fractions, tags = raster.read(), raster.tags()
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == dominant.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert raster.overviews(1) == dominant.overviews(1) == [4, 8]
        stored = [float(raster.tags(2)[f"STATISTICS_{key}"]) for key in ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV")]
        assert_allclose(stored, [f(fractions[1]) for f in (np.nanmin, np.nanmax, np.nanmean, np.nanstd)], rtol=1e-5)
        assert (tags["GRCA_METHOD"], tags["GRCA_VERDICT"]) == ("ncls", manifest(tmp_path)["verdict"]["grade"])
        expected = fractions.argmax(axis=0) + 1
        expected[0, :2] = dominant.nodata
        assert_array_equal(dominant.read(1), expected)
        assert [dominant.tags(1)[f"CLASS_{value}"] for value in (1, 2, 3, 4)] == NAMES
        colours = ["#" + bytes(dominant.colormap(1)[value][:3]).hex() for value in (1, 2, 3, 4)]
    entries = ElementTree.parse(tmp_path / "dominant.qml").iter("paletteEntry")
    assert [(entry.get("label"), entry.get("color")) for entry in entries] == list(zip(NAMES, colours, strict=True))
    renderer = ElementTree.parse(tmp_path / "fraction.qml").find("pipe/rasterrenderer")
    assert [renderer.get(f"{channel}Band") for channel in ("red", "green", "blue")] == ["1", "2", "3"]

    (tmp_path / "fraction.qml").write_text("<qgis/>")
    assert "complete already" in grca(*command, tmp_path).stdout


def test_envi_has_a_classification(command, tmp_path):
    grca(*command, tmp_path, "--format", "envi", "--window", "0,0,5,5")
    header = spectral.envi.read_envi_header(tmp_path / "dominant.hdr")
    assert header["class names"] == ["Unclassified", NAMES[0], "clay; wet", *NAMES[2:]]
    assert (header["file type"], len(header["class lookup"])) == ("ENVI Classification", 15)
    run = open_run(tmp_path)
    assert_array_equal(run.read("dominant")[0, 1:], run.read("fraction")[:, 1:].argmax(axis=0) + 1)


def test_over_254_materials_need_two_bytes_and_plain_arrays_have_no_dominant():
    layers = with_dominant([Layer("fraction", ["m"] * 300, Role.FRACTION)])
    found = read_layer(lambda *_: np.eye(300)[:, None, [254, 299]], layers, layers[-1], Window(0, 0, 1, 2))
    assert found.tolist() == [[[255, 300]]]
    library = random_library(2, 8)
    assert set(unmix_array(library.T[None], library, method="ncls", quiet=True)) == {
        "abundance",
        "fraction",
        "residual",
    }
