"""Which reader a file needs, and the name of a format that has none."""

from __future__ import annotations

import importlib
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from numpy.exceptions import VisibleDeprecationWarning

MESHES = (".ply", ".obj", ".off", ".stl")
WORKBOOKS = (".xlsx", ".xlsm")
PARQUET = (".parquet", ".parq", ".pq")
ARCHIVES = (".npz", ".pt", ".pth", ".mat")
_BINARY = (*MESHES, *WORKBOOKS, *PARQUET, *ARCHIVES, ".npy")
_DEPRECATIONS = (
    DeprecationWarning,
    PendingDeprecationWarning,
    FutureWarning,
    VisibleDeprecationWarning,
)

# What a format is called and what to do about it, with its suffixes.
_UNREAD = {
    ("a spreadsheet", "save it as .xlsx or .csv"): "xls xlsb ods fods numbers",
    ("a 3-D model", "export it as .ply, .obj, .off or .stl"): (
        "glb gltf fbx dae 3ds 3mf blend usd usda usdc usdz wrl x3d step stp iges igs dxf dwg "
        "vtk vtp vtu msh mesh inp"
    ),
    ("a scan", "export it as .ply or .csv"): "las laz e57 pcd ptx",
    ("a map", "export its coordinates as .csv"): "shp dbf geojson gpkg gpx kml kmz wkt",
    ("a molecule", "export its coordinates as .csv"): "pdb cif mol mol2 sdf gro",
    ("a data", "save its points as .csv, .parquet or .npy"): (
        "json jsonl ndjson xml yaml yml toml h5 hdf hdf5 h5ad nc fits fcs feather arrow orc avro "
        "pkl pickle joblib safetensors ckpt rds rdata rda sav dta sas7bdat arff mtx libsvm "
        "db sqlite sql bin"
    ),
    ("a document", "save its table as .csv"): "pdf doc docx odt rtf html htm tex ipynb",
    ("an image", "`torchslice recolor` takes photographs"): "png jpg jpeg tif tiff webp gif svg",
    ("a compressed", "unpack it first"): "zip tar tgz bz2 xz zst lz4 7z rar",
}
_SUFFIXES = {f".{suffix}": known for known, group in _UNREAD.items() for suffix in group.split()}

_RENAME = "give it its own suffix, or save its points as .csv"
_SIGNATURES = {
    rb"PK\x03\x04": "a zip archive, such as an Excel workbook (.xlsx)",
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    rb"\x1f\x8b": "compressed with gzip",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed with bzip2, xz or zstd",
    rb"\x93NUMPY": "a .npy array",
    rb"PAR1\x15": "a .parquet table",
    rb"MATLAB \d\.\d MAT": "a MATLAB .mat file",
    rb"\x89HDF": "an HDF5 file",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"%PDF-": "a PDF document",
    rb"LASF.{0,4}\0": "a LAS scan",
}
_TEXT_SIGNATURES = {
    r"\Aply *\nformat ": "a .ply mesh",
    r"\A[CN]*OFF\s*\d+ +\d+ +\d+ *$": "an .off mesh",
    r"\Asolid\b.*\s+facet normal": "an .stl mesh",
    r"^v[nt]? +\S+ +\S+.*\n(?:(?:[#gos]|usemtl).*\n|\n){0,9}f +-?\d|^mtllib ": "an .obj mesh",
    r"^FIELDS .*\nSIZE ": "a PCD scan",
    r"\A# vtk DataFile|\A\$MeshFormat": "a VTK or Gmsh mesh",
    r"\A%%MatrixMarket": "a Matrix Market file",
    r"(?i)\Ancols +\d+\s+nrows ": "an ESRI grid",
    r"(?i)^@attribute ": "an ARFF file",
    r'\A\s*(?:\[\s*)?\{\s*"|\A\s*\[\s*\[': "JSON",
    r"(?i)\A\s*<(\?xml|!doctype|html|table)": "XML or HTML",
}


def split_part(path: Path) -> tuple[Path, str | None]:
    """The file and the sheet or variable that `book.xlsx:Sheet2` names."""
    name, _, part = path.name.rpartition(":")
    if part and name.lower().endswith((*WORKBOOKS, *ARCHIVES)) and not path.exists():
        return path.with_name(name), part
    return path, None


def refuse_by_suffix(path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".gz":
        suffix = Path(path.stem).suffix.lower()
        if suffix in _BINARY:
            raise ValueError(f"{path}: only text tables are read through gzip; unpack it first")
    if suffix in _SUFFIXES:
        kind, remedy = _SUFFIXES[suffix]
        raise ValueError(f"{path}: {suffix} files are not read ({kind} format); {remedy}")


def refuse_binary(data: bytes, path: Path) -> None:
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, data, re.DOTALL):
            raise ValueError(f"{path} is not text: it is {kind}; {_RENAME}")


def refuse_other_text(text: str, path: Path) -> None:
    """Many formats hold rows of numbers that are not points."""
    start = text[:20_000]
    if re.search(r"(?m)^v +\S+ +\S+ +\S+", start):  # its faces come after all the vertices
        start += text[max(text.find("\nf ") - 1000, 0) :][:2000]
    for signature, kind in _TEXT_SIGNATURES.items():
        if re.search(signature, start, re.MULTILINE):
            raise ValueError(f"{path} is not a table: it is {kind}; {_RENAME}")
    if 20 * len(re.findall("[\x01-\x08\x0e-\x1a]", start)) > len(start):
        raise ValueError(f"{path} is not text, nor a binary format known by its suffix; {_RENAME}")


def require(module: str, extra: str, path: Path) -> ModuleType:
    """Import a reader that is not installed with the package."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"reading {path} needs {module.partition('.')[0]}; "
            f'install it with pip install "torchslice[{extra}]"'
        ) from error


def is_out_of_memory(error: BaseException) -> bool:
    """torch raises a RuntimeError when one of its allocators fails."""
    words = "can't allocate memory|not enough memory|out of memory|bad_alloc"
    return isinstance(error, MemoryError) or bool(re.search(words, str(error)))


@contextmanager
def tolerating_deprecations() -> Iterator[None]:
    """Around a reader. Where warnings are errors, a library's deprecation must not refuse a file.

    Such a warning is about the call that torchslice makes, and says nothing of the file.
    """
    # The filters belong to all threads, so they are left alone unless they could raise.
    if all(action != "error" for action, *_ in warnings.filters):
        yield
        return
    with warnings.catch_warnings():
        for category in _DEPRECATIONS:
            warnings.simplefilter("ignore", category)
        yield


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Around a call of another library's reader, which may raise anything on a damaged file."""
    try:
        yield
    except (MemoryError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:
        cause = str(error)[:200] or type(error).__name__
        raise ValueError(f"{path} is damaged or not a {path.suffix} file: {cause}") from None
