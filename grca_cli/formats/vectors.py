"""Read polygons and points from GeoPackage, GeoJSON or Shapefile, and lay them on a grid."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from grca_cli import limits
from grca_cli.errors import InputError
from grca_cli.formats.cells import as_name
from grca_cli.formats.containers import vector_files
from grca_cli.formats.text import decoding, first_bytes, read_text
from grca_cli.model import Array, Grid
from grca_cli.wording import some

try:
    import exactextract  # noqa: F401 (so that its lack is told before any work)
    import pyogrio
    import pyproj
    import shapely
except ImportError as error:
    raise InputError(
        f"Polygons and points need {error.name}. Install grca with its extra: pip install '.[vector]'."
    ) from None

_MARKS = {".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a"}
_DIMENSIONS = {"points": (0,), "polygons": (2,), "polygons or points": (0, 2)}
_PIECES = 200  # into which an edge as long as the scene is cut, since it bends in another CRS


class Features(NamedTuple):
    path: Path
    shapes: Array  # of shapely geometries; an empty one for a feature that has none
    fields: dict[str, tuple[str, ...]]  # as text, which is empty for null
    crs: str | None


def read_features(path: Path, wanted: str, layer: str | None = None) -> Features:
    """`wanted` is 'points', 'polygons' or 'polygons or points'."""
    source = _source(path)
    with decoding(path):
        kinds = dict(pyogrio.list_layers(source).tolist())
        # By its number: GeoJSON that states no name is given a new one each time.
        number = list(kinds).index(_layer(path, kinds, wanted, layer))
        meta, _, geometries, columns = pyogrio.raw.read(
            source, layer=number, force_2d=True, max_features=limits.ZONES + 1, datetime_as_string=True
        )
        shapes = shapely.from_wkb(geometries, on_invalid="fix")
    if not 0 < len(shapes) <= limits.ZONES:
        found = f"over {limits.ZONES:,}" if len(shapes) else "no"
        raise InputError(f"{path} has {found} features. Give a file of 1 to {limits.ZONES:,} {wanted}.")
    shapes[shapely.is_missing(shapes)] = shapely.Polygon()
    corners, owners = shapely.get_coordinates(shapes, return_index=True)
    for place in owners[~(abs(corners) < 1e15).all(axis=1)]:
        raise InputError(f"{path}, feature {place + 1} has coordinates that are not finite. Correct or remove it.")
    for place in np.flatnonzero(
        ~np.isin(shapely.get_dimensions(shapes), _DIMENSIONS[wanted]) & ~shapely.is_empty(shapes)
    ):
        raise InputError(f"{path}, feature {place + 1} is a {shapes[place].geom_type}. Give only {wanted}.")
    fields = {name: tuple(map(_text, column.tolist())) for name, column in zip(meta["fields"], columns, strict=True)}
    # A GeoPackage has two entries that stand for no CRS.
    return Features(path, shapes, fields, None if "Undefined " in (meta["crs"] or "")[:20] else meta["crs"])


def _source(path: Path) -> Path | bytes:
    """GDAL goes by content, and some of its other formats reach out to further files or servers."""
    suffix = path.suffix.lower()
    if suffix not in _MARKS:
        if (text := read_text(path, limits.GEOJSON_BYTES, "a GeoJSON file").lstrip()).startswith("{"):
            return text.encode()
    elif first_bytes(path).startswith(_MARKS[suffix]):
        if suffix == ".shp" and ".shx" not in (file.suffix.lower() for file in vector_files(path)):
            raise InputError(f"{path} lacks {path.stem}.shx. Copy a Shapefile with its .shx, .dbf and .prj files.")
        return path.absolute()
    raise InputError(f"{path} is not what its ending says. Export it as GeoPackage, GeoJSON or Shapefile.")


def _layer(path: Path, kinds: dict[str, str | None], wanted: str, named: str | None) -> str:
    spatial = [name for name, kind in kinds.items() if kind]
    fitting = [name for name in spatial if any(word in str(kinds[name]).lower() for word in wanted[:-1].split("s or "))]
    if named in spatial:
        return str(named)
    if not spatial:
        raise InputError(f"{path} has no layer of {wanted}. Is it the right file?")
    if named is None and len(fitting or spatial) == 1:
        return (fitting or spatial)[0]
    raise InputError(
        f"{path} has the layers {some(spatial, 20)}. For zones, name one with --zone-layer; otherwise save the one "
        "that you need in a file of its own."
    )


def _text(value: Any) -> str:
    """A field of whole numbers comes as floats if it has a null."""
    if value is None or value != value:
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else as_name(str(value))


def repaired(features: Features) -> tuple[Features, dict[int, str]]:
    """With valid shapes, and what was wrong with each that was not."""
    shapes, broken = features.shapes.copy(), np.flatnonzero(~shapely.is_valid(features.shapes))
    reasons = [reason.partition("[")[0].lower() for reason in shapely.is_valid_reason(shapes[broken])]
    shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    return features._replace(shapes=shapes), dict(zip(broken.tolist(), reasons, strict=True))


def in_pixels(features: Features, grid: Grid, what: str) -> tuple[Array, Array]:
    """The shapes in (column, row), cut to the scene's surroundings; and the share of each one's area that is left.

    Where neither has a CRS, the coordinates are the grid's own. `what` names its owner in messages.
    """
    path, shapes, crs = features.path, features.shapes.copy(), grid.crs if grid.transform else None
    if crs and not features.crs:
        raise InputError(
            f"{path} has no CRS, so it cannot be laid on {what}. Put its .prj file beside it, or state the CRS with "
            "`ogr2ogr -a_srs EPSG:CODE`."
        )
    if features.crs and not crs:
        raise InputError(
            f"{path} has a CRS, but {what} is not on a map. Give a raster on its grid, or a Shapefile or GeoPackage "
            "with no CRS, in its own coordinates."
        )
    matrix = np.reshape(grid.transform or (1, 0, 0, 0, 1, 0), (2, 3))
    corners = np.array([[0, 0, 1], [grid.cols, 0, 1], [0, grid.rows, 1], [grid.cols, grid.rows, 1]]) @ matrix.T
    bounds, moving = (*corners.min(axis=0), *corners.max(axis=0)), None
    with decoding(path):
        if crs and features.crs and pyproj.CRS(features.crs) != pyproj.CRS(crs):
            moving = pyproj.Transformer.from_crs(features.crs, crs, always_xy=True)
            bounds = moving.transform_bounds(*bounds, direction="INVERSE")
        west, south, east, north = bounds if np.isfinite(bounds).all() else (0, 0, 0, 0)
        spans = [(west, east)] if west <= east else [(west, east + 360), (west - 360, east)]  # over the date line
        side = max(spans[0][1] - west, north - south, 1e-9)
        # Far from the scene its CRS may not hold.
        near = shapely.union_all([shapely.box(left, south, right, north) for left, right in spans])
        near = near.buffer(0.1 * side, join_style="mitre")
        shapely.prepare(near)
        whole, leaving = shapely.area(shapes), ~shapely.contains(near, shapes)
        shapes[leaving] = shapely.intersection(shapes[leaving], near)
        kept = np.divide(shapely.area(shapes), whole, out=np.ones(len(shapes)), where=whole > 0)
        if moving:
            shapes = shapely.transform(shapely.segmentize(shapes, side / _PIECES), moving.transform, interleaved=False)
            points, owners = shapely.get_coordinates(shapes, return_index=True)
            shapes[owners[~np.isfinite(points).all(axis=1)]] = shapely.Polygon()
        inverse = np.linalg.inv(matrix[:, :2])
        shapes = shapely.transform(shapes, lambda points: (points - matrix[:, 2]) @ inverse.T)
        # Rounding can push a ring across one that it touched.
        return repaired(features._replace(shapes=shapes))[0].shapes, kept


def why_it_misses(features: Features, what: str) -> str:
    bounds = ", ".join(f"{edge:.7g}" for edge in shapely.total_bounds(features.shapes))
    crs = pyproj.CRS(features.crs).name if features.crs else "no CRS"
    return f"No feature of {features.path} lies on {what}. They span {bounds} in {crs}: check the file and its CRS."


def point_features(path: Path, x: Array, y: Array, crs: str | None) -> Features:
    return Features(path, shapely.points(x, y), {}, crs)


def point_pixels(shapes: Array) -> tuple[Array, Array, Array]:
    """For each point among shapes in pixels: the index of its shape, its row and its column."""
    parts, owners = shapely.get_parts(shapes, return_index=True)
    chosen = np.flatnonzero(shapely.get_dimensions(parts) == 0)
    points, found = shapely.get_coordinates(parts[chosen], return_index=True)
    cols, rows = np.floor(points).astype(int).T
    return owners[chosen[found]], rows, cols
