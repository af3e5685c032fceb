import decimal
import gzip
import sys
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torchslice.files import limits, read_cloud, read_pair
from torchslice.files.points import select
from torchslice.files.readers import read_table
from torchslice.files.write import write_points

pytestmark = pytest.mark.filterwarnings("error")
POINTS = np.array([[1.5, 2], [-3, 4], [0.1, 7]])
TEXT = "x,y\n1.5,2\n-3,4\n0.1,7\n"


def read(path, **options):
    return read_cloud(path, **options).points.tolist()


def save_hdf5(path, variables):
    """A .mat of version 7.3: HDF5 behind MATLAB's header, with each matrix transposed."""
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, dict):
                file.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
                continue
            kind = "char" if isinstance(value, str) else "double"
            value = np.uint16(list(value.encode())) if kind == "char" else value
            stored = file.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip")
            stored.attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=["5", "7", "7.3"])
def mat(request, tmp_path):
    def save(**variables):
        if request.param == "7.3":
            save_hdf5(tmp_path / "a.mat", variables)
        else:
            scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=request.param == "7")
        return tmp_path / "a.mat"

    return save


@pytest.fixture
def parquet(tmp_path):
    def save(**columns):
        writer = pytest.importorskip("pyarrow.parquet")
        table = pytest.importorskip("pyarrow").table(columns)
        writer.write_table(table, tmp_path / "a.parquet", row_group_size=2)
        return tmp_path / "a.parquet"

    return save


def test_mat_with_weights_and_settings(mat):
    cloud = read_cloud(mat(P=POINTS, weights=np.array([1.0, 2, 3]), title="run", count=3.0))
    assert (cloud.points.tolist(), cloud.weights.tolist()) == (POINTS.tolist(), [1, 2, 3])


def test_mat_with_several_matrices_needs_a_name(mat):
    path = mat(X=POINTS, x=2 * POINTS)
    with pytest.raises(ValueError, match=r"X \(3, 2\), x \(3, 2\).*a.mat:X"):
        read(path)
    source, target = read_pair(f"{path}:X", f"{path}:x")
    assert (source.points.tolist(), target.points.tolist()) == (
        POINTS.tolist(),
        (2 * POINTS).tolist(),
    )


def test_mat_that_may_be_transposed_or_holds_no_matrix(mat):
    with pytest.warns(UserWarning, match="2 points of 9 coordinates.*transpose"):
        read(mat(P=np.ones((2, 9))))
    with pytest.raises(ValueError, match=r"holds s \(struct"):
        read(mat(s={"P": POINTS}, count=3.0))
    with pytest.warns(UserWarning, match="read Q, left out s"):
        read(mat(s={"P": POINTS}, Q=POINTS))


def test_training_reads_parts_and_drops_holes(tmp_path):
    from torchslice.training import CloudDataModule

    np.savez(tmp_path / "a.npz", X=[*POINTS, [np.nan, 0]], Y=-POINTS)
    with pytest.warns(UserWarning, match="left out 1 of 4"):
        data = CloudDataModule(
            tmp_path / "a.npz:X", f"{tmp_path}/a.npz:Y", held_out=0, drop_missing=True
        )
    assert data.source.points.tolist() == (-data.target.points).tolist() == POINTS.tolist()


def test_sparse_and_single_matrices(tmp_path):
    variables = {"S": scipy.sparse.csc_array(POINTS), "F": POINTS.astype("f4")}
    scipy.io.savemat(tmp_path / "a.mat", variables)
    assert read(tmp_path / "a.mat:S") == POINTS.tolist()
    assert read_cloud(tmp_path / "a.mat:F").points.dtype == torch.float32


@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning])
@pytest.mark.parametrize(
    ("name", "library", "reader", "save"),
    [
        ("a.mat", scipy.io, "loadmat", lambda path: scipy.io.savemat(path, {"X": POINTS})),
        ("a.npy", np.lib.format, "read_magic", lambda path: np.save(path, POINTS)),
        ("a.pt", torch, "load", lambda path: torch.save(torch.from_numpy(POINTS), path)),
    ],
)
def test_a_deprecation_in_a_library_refuses_no_file(
    tmp_path, monkeypatch, name, library, reader, save, category
):
    original, calls = getattr(library, reader), []

    def deprecated(*arguments, **options):
        calls.append(warnings.warn("this default will change", category, stacklevel=2))
        return original(*arguments, **options)

    save(tmp_path / name)
    monkeypatch.setattr(library, reader, deprecated)
    assert read(tmp_path / name) == POINTS.tolist()
    assert calls
    with pytest.raises(category):
        deprecated()


def test_a_named_array_does_not_take_the_weights_of_another(tmp_path):
    np.savez(tmp_path / "a.npz", points=POINTS, goal=-POINTS, weights=[1, 2, 3])
    assert read_cloud(tmp_path / "a.npz:points").weights.tolist() == [1, 2, 3]
    with pytest.warns(UserWarning, match="left out weights"):
        goal = read_cloud(tmp_path / "a.npz:goal")
    assert (goal.points.tolist(), goal.weights) == ((-POINTS).tolist(), None)


def test_parquet_carries_what_is_no_coordinate(parquet, tmp_path):
    path = parquet(
        id=[2**60 + 1, 2, None],
        x=[decimal.Decimal("0.1"), None, decimal.Decimal("3.3")],
        y=[1, 2, 3],
        name=["=a", "b", None],
        day=np.array(["2024-01-31"] * 3, "datetime64[D]"),
        ok=[True, False, False],
    )
    with pytest.raises(ValueError, match="row 2, column 'x': the cell is empty"):
        read(path)
    for name in ("name", "day"):
        with pytest.raises(ValueError, match=f"'{name}' holds values like .*, not numbers"):
            read(path, columns=[name])
    points = select(read_table(path, drop_missing=True), None)
    with pytest.warns(UserWarning, match="left out 1 of 3"):
        write_points(tmp_path / "out.csv", points.values(), points)
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "id,x,y,name,day,ok",
        f"{2**60 + 1},0.1,1.0,'=a,2024-01-31,true",
        ",3.3,3.0,,2024-01-31,false",
    ]


def test_parquet_from_pandas(tmp_path):
    pytest.importorskip("pyarrow")
    frame = pytest.importorskip("pandas").DataFrame(POINTS.astype("f4"), [7, 3, 5], ["x", "y"])
    frame.to_parquet(tmp_path / "a.parquet")
    points = read_cloud(tmp_path / "a.parquet").points
    assert (points.dtype, points.tolist()) == (torch.float32, frame.to_numpy().tolist())


@pytest.mark.parametrize("name", ["a.csv.gz", "a.TSV.GZ", "a.csv"])
def test_gzip(tmp_path, name):
    (tmp_path / name).write_bytes(gzip.compress(TEXT.encode("utf-16")))
    assert read(tmp_path / name) == POINTS.tolist()


def test_limits_hold_for_what_a_file_unpacks_to(tmp_path, monkeypatch, parquet):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"1,2\n" * 5000))
    np.savez_compressed(tmp_path / "a.npz", np.zeros(1, [("x", "f8"), ("note", "U5000")]))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 5000)
    for path in tmp_path / "a.gz", tmp_path / "a.npz", parquet(x=[1.5], note=["a" * 9000]):
        with pytest.raises(ValueError, match="unpacks to over the limit of 5,000"):
            read(path)


def test_mat_is_refused_from_its_shape(mat, monkeypatch):
    monkeypatch.setattr(limits, "MAX_VALUES", 5)
    with pytest.raises(ValueError, match="6 values, over the limit"):
        read(mat(P=POINTS))


def test_cut_files(tmp_path, mat, parquet):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(TEXT.encode()))
    (tmp_path / "a.xlsx").write_bytes(b"PK\x03\x04" * 9)
    for path in mat(P=POINTS), parquet(x=[1.5]), tmp_path / "a.csv.gz", tmp_path / "a.xlsx":
        path.write_bytes(path.read_bytes()[:-12])
        with pytest.raises(ValueError, match=f"{path.name} is damaged"):
            read(path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        *((f"a{s}", TEXT, f"{s} files are not read") for s in [".pcd", ".vtk", ".xls", ".json"]),
        ("a.json.gz", TEXT, ".json files are not read"),
        ("a.ply.gz", TEXT, "unpack it first"),
        ("a.mat", "# Created by Octave\n1 2\n", "save it with -v7"),
        ("a.txt", "VERSION .7\nFIELDS x y\nSIZE 4 4\nDATA ascii\n1 2\n", "a PCD scan"),
        ("a.asc", "ncols 2\nnrows 1\n1 2\n", "an ESRI grid"),
        ("a.txt", "[[1, 2],\n [3, 4]]", "JSON"),
        ("a.dat", "1 2\n\x01\x02\x03", "is not text"),
    ],
)
def test_other_formats_are_refused_by_name(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name)


def test_a_missing_reader_names_its_extra(monkeypatch, parquet):
    path = parquet(x=[1.5])
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ModuleNotFoundError, match=r'needs pyarrow; .* "torchslice\[parquet\]"'):
        read(path)


def test_labels_from_pandas_are_no_coordinates_in_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    frame = pytest.importorskip("pandas").DataFrame(POINTS, [7, 3, 5], ["x", "y"])
    frame = frame.rename_axis("sample").assign(kind=[2, 1, 2]).astype({"kind": "category"})
    frame.to_parquet(tmp_path / "a.parquet")
    with pytest.warns(UserWarning, match="(sample is the index|kind is a category) in pandas"):
        assert read(tmp_path / "a.parquet") == POINTS.tolist()
    assert read(tmp_path / "a.parquet", columns=["sample"]) == [[7], [3], [5]]


def test_a_folder_of_parquet_files_is_called_that(tmp_path):
    pytest.importorskip("pyarrow")
    (tmp_path / "a.parquet").mkdir()
    with pytest.raises(ValueError, match="folder of Parquet files"):
        read(tmp_path / "a.parquet")
