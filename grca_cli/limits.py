"""Sizes past which input is refused, set well above real use. docs/inputs.md lists them."""

HEADER_BYTES = 16 * 2**20
TEXT_LIBRARY_BYTES = 256 * 2**20
CONFIG_BYTES = 2**17
CONFIG_ALIASES = 100
CONFIG_DEPTH = 8
CUBE_SIDE = 1_000_000
CUBE_BANDS = 5_000
LIBRARY_BANDS = 50_000
LIBRARY_SPECTRA = 20_000
SIMULATED_SIDE = 20_000
VALUES_PER_BYTE = 10_000  # of a compressed cube; deflate cannot pass 1,032
FOLDER_FILES = 200_000  # in a folder with its subfolders, or in an archive
VRT_SOURCES = 5_000
UNPACKED_RATIO = 200  # of an archive or a gzipped file to its packed size; real ones stay under 10
ALWAYS_UNPACKED_BYTES = 2**27
LIBRARY_VALUES = 50_000_000
ZONES = 200_000  # features of a vector file, or labels of a raster
GEOJSON_BYTES = 256 * 2**20
WHOLE_FILE_BYTES = 4 * 2**30  # of an array that its format cannot give by window
