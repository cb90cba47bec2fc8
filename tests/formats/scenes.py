"""One small scene, and writers that save it in each format without the code under test."""

import h5py
import numpy as np
import rasterio
import scipy.io
from spectral.io import envi

WAVELENGTHS = np.arange(400.0, 2401.0, 50.0) + 0.25
TRANSFORM = (30.0, 0.0, 366015.0, 0.0, -30.0, 5807085.0)
NAMES = ("grass", "soil", "paint")


def endmembers(wavelengths=WAVELENGTHS):
    return np.column_stack([0.3 + 0.2 * np.sin(wavelengths / period) for period in (170, 290, 410)])


def counts(rows=9, cols=7, seed=0):
    """(bands, rows, cols) of reflectance times 10000."""
    rng = np.random.default_rng(seed)
    spectra = endmembers() @ rng.dirichlet(np.ones(3), rows * cols).T
    return np.round(1e4 * spectra + rng.normal(0, 20, spectra.shape)).reshape(-1, rows, cols)


def save_library(path, spectra=None, wavelengths=WAVELENGTHS, names=NAMES):
    spectra = endmembers(wavelengths) if spectra is None else spectra
    np.savetxt(path, np.c_[wavelengths, spectra], "%.10g", ",", header=",".join(["wavelength", *names]), comments="")
    return path


def save_envi(folder, values, dtype="f4", interleave="bsq", byteorder=0, **metadata):
    metadata = {"wavelength": list(WAVELENGTHS), "reflectance_scale_factor": 10000} | metadata
    fields = {key.replace("_", " "): value for key, value in metadata.items() if value is not None}
    path, pixels = folder / "cube.hdr", values.transpose(1, 2, 0).astype(dtype)
    envi.save_image(str(path), pixels, interleave=interleave, byteorder=byteorder, metadata=fields, force=True)
    return path


def save_tiff(path, values, edit=None, **options):
    bands, rows, cols = values.shape
    options = {"crs": "EPSG:32633", "transform": rasterio.Affine(*TRANSFORM)} | options
    with rasterio.open(path, "w", "GTiff", cols, rows, bands, dtype=values.dtype, **options) as dataset:
        dataset.write(values)
        if edit:
            edit(dataset)
    return path


def save_tagged_tiff(folder, values, dtype="i2", **options):
    def edit(dataset):
        dataset.scales = [1e-4] * len(values)
        for band, wavelength in enumerate(WAVELENGTHS, 1):
            dataset.update_tags(band, wavelength=wavelength, wavelength_units="Nanometers")

    return save_tiff(folder / "cube.tif", values.astype(dtype), edit, **options)


def save_matlab(folder, values, layout="benchmark", version=5):
    bands, rows, cols = values.shape
    variables = {"maxValue": 10000, "wavelength": WAVELENGTHS}
    if layout == "benchmark":
        variables |= {"Y": values.reshape(bands, -1, order="F"), "nRow": rows, "nCol": cols}
    else:
        variables["image"] = values.transpose(1, 2, 0)
    path = folder / "cube.mat"
    if version == 5:
        scipy.io.savemat(path, variables)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def save_emit(folder, values):
    """The swath is the map turned by a quarter, so only the lookup table gives the scene back."""
    bands, rows, cols = values.shape
    a, b, c, d, e, f = TRANSFORM
    with h5py.File(folder / "cube.nc", "w") as file:
        file["reflectance"] = (values / 1e4).transpose(2, 1, 0).astype("f4")
        file["reflectance"].attrs["_FillValue"] = np.float32([-9999])
        file["sensor_band_parameters/wavelengths"] = WAVELENGTHS.astype("f4")
        file["sensor_band_parameters/good_wavelengths"] = np.ones(bands, "u1")
        file["location/glt_x"], file["location/glt_y"] = np.indices((rows, cols), "i4") + 1
        file.attrs["geotransform"] = [c, a, b, f, d, e]
        file.attrs["spatial_ref"] = np.bytes_(rasterio.CRS.from_epsg(32633).to_wkt())
    return folder / "cube.nc"


def save_prisma(folder, values):
    with h5py.File(folder / "cube.he5", "w") as file:
        for part, bands, factor, low in (("Vnir", slice(0, 12), 2, 0), ("Swir", slice(12, None), 4, 100)):
            stored = np.concatenate([(values[bands][::-1] - low) * factor, np.zeros((2, *values.shape[1:]))])
            name = f"HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/{part.upper()}_Cube"
            file[name] = stored.transpose(1, 0, 2).astype("u2")
            file.attrs[f"List_Cw_{part}"] = [*WAVELENGTHS[bands][::-1], 0, 0]
            file.attrs[f"L2Scale{part}Min"] = low / 1e4
            file.attrs[f"L2Scale{part}Max"] = (low + 65535 / factor) / 1e4
        file.attrs["Product_ULcorner_easting"] = TRANSFORM[2] + 15
        file.attrs["Product_ULcorner_northing"] = TRANSFORM[5] - 15
        file.attrs["Epsg_Code"] = 32633
    return folder / "cube.he5"


def save_neon(folder, values):
    with h5py.File(folder / "cube.h5", "w") as file:
        group = file.create_group("HARV/Reflectance")
        group["Reflectance_Data"] = values.transpose(1, 2, 0).astype("i2")
        group["Reflectance_Data"].attrs.update(Scale_Factor=[10000.0], Data_Ignore_Value=[-9999.0])
        group["Metadata/Spectral_Data/Wavelength"] = WAVELENGTHS
        place = b"UTM,  1.000,  1.000,  366015.00,  5807085.0,  30.0,  30.0,  33,  North,  WGS-84,  units=Meters, 0"
        group["Metadata/Coordinate_System/Map_Info"] = place
    return folder / "cube.h5"
