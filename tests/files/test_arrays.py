import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from palmjax.files import FileError, read_array, write_array
from palmjax.files.arrays import check_array_output

A = np.array([[1.5, 0, -2], [0, 4, 0.25]])
SUFFIXES = [".npy", ".npz", ".mat", ".h5", ".cfl", ".mtx", ".csv", ".tsv", ".txt"]
PICTURES = [".png", ".jpg", ".bmp", ".tif"]


def dense(array):
    return array.toarray() if scipy.sparse.issparse(array) else array


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".NPY", ".NPZ", ".MAT", ".CFL", ".MTX"])
def test_what_is_written_reads_back(suffix):
    name = f"=[red] é 12:30{suffix}"
    for array in (
        A,
        A - 2j * A[::-1],
        A.astype(">f4"),
        A.T,
        A > 0,
        (A * 4).astype(int),
        A.astype(np.float16),
    ):
        write_array(name, array)
        result = read_array(name)
        assert_array_equal(result, array)
        assert result.dtype.isnative
    assert {path.stem for path in Path().iterdir()} == {Path(name).stem}


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5", ".mtx", ".csv"])
def test_no_digit_is_lost(suffix):
    array = np.random.default_rng(0).normal(size=(5, 4, 2)) @ [1, 1j] * [1e-300, 1, 1e17, 1e300]
    write_array(f"x{suffix}", array)
    assert_array_equal(read_array(f"x{suffix}"), array, strict=True)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_sparse_matrix_stays_sparse_where_the_format_allows(suffix):
    for matrix in (
        scipy.sparse.coo_array(A * (1 + 2j)),
        scipy.sparse.lil_matrix(A),
        scipy.sparse.csr_array((2, 3)),
    ):
        write_array(f"x{suffix}", matrix)
        result = read_array(f"x{suffix}")
        assert isinstance(
            result, scipy.sparse.csr_array if suffix in (".npz", ".mat", ".mtx") else np.ndarray
        )
        assert_array_equal(dense(result), matrix.toarray())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_vector_is_a_column_where_the_format_has_no_vectors(suffix):
    write_array(f"x{suffix}", [1, 2, 3])
    expected = [1, 2, 3] if suffix in (".npy", ".npz", ".h5", ".cfl") else [[1], [2], [3]]
    assert read_array(f"x{suffix}").tolist() == expected


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_an_array_can_be_named(suffix):
    write_array(f"x{suffix}:file", A)
    assert_array_equal(read_array(f"x{suffix}:file"), A)
    with pytest.raises(FileError, match=r"no array of numbers named 'b', only others \(file"):
        read_array(f"x{suffix}:b")


@pytest.mark.parametrize(
    ("name", "array", "cause"),
    [
        ("x.csv", np.ones((2, 2, 2)), r"shape \(2, 2, 2\)"),
        ("x.mtx", np.ones((0, 2)), r"shape \(0, 2\)"),
        ("x.npy", np.array([{}]), "not numbers"),
        ("x.mat:_a", A, "cannot name"),
        ("x.h5:/", A, "cannot name"),
        ("x.cfl", A * 1e300, "too large"),
        ("x.ods", A, "unknown suffix .ods; use one of .npy"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(name, array, cause):
    with pytest.raises(FileError, match=cause):
        write_array(name, array)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("suffix", SUFFIXES + PICTURES)
def test_a_missing_empty_or_foreign_file_is_named(suffix):
    path = Path(f"[red] é{suffix}")
    with pytest.raises(FileError, match=r"^\[red\] é\.\w+: no such file$"):
        read_array(path)
    path.touch()
    with pytest.raises(FileError, match="is empty"):
        read_array(path)
    path.write_text("<html>Not found</html>\n" * 20)
    with pytest.raises(FileError, match=r"^\[red\] é\.\w+: .+$"):
        read_array(path)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5", ".cfl", *PICTURES])
def test_a_file_cut_short_is_never_misread(suffix):
    path = Path(f"x{suffix}")
    write_array(path, np.random.default_rng(0).random((9, 8)))
    whole, content = read_array(path), path.read_bytes()
    for length in range(1, len(content), max(len(content) // 60, 1)):
        path.write_bytes(content[:length])
        try:
            result = read_array(path)
        except FileError:
            continue
        assert_array_equal(result, whole)


@pytest.mark.parametrize("suffix", SUFFIXES + PICTURES)
def test_ctrl_c_leaves_the_earlier_files(suffix, monkeypatch):
    def fail(descriptor):
        raise KeyboardInterrupt

    write_array(f"x{suffix}", np.eye(3))
    earlier = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(KeyboardInterrupt):
        write_array(f"x{suffix}", np.eye(4))
    assert {path: path.read_bytes() for path in Path().iterdir()} == earlier


def test_a_disk_that_fills_in_the_last_block_leaves_the_earlier_files():
    """The system's limit on the size of a file stands in for the disk, in a process of its own."""
    script = """
import os, resource, sys
import numpy as np
from palmjax.files import FileError, read_array, write_array
soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
later = np.random.default_rng(0).random((20, 20))
for name in sys.argv[1:]:
    write_array(name, later)
    size = os.path.getsize(name)
    write_array(name, np.eye(2))
    resource.setrlimit(resource.RLIMIT_FSIZE, (size - 10, hard))
    try:
        write_array(name, later)
    except FileError as error:
        print(error, read_array(name).shape)
    resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
"""
    names = [f"x{suffix}" for suffix in SUFFIXES + PICTURES]
    output = subprocess.check_output([sys.executable, "-B", "-c", script, *names], text=True)
    assert output.splitlines() == [f"{name}: cannot be written: File too large (2, 2)" for name in names]
    assert {path.name for path in Path().iterdir()} == {*names, "x.hdr"}


def test_an_output_is_checked_before_the_work():
    write_array("problem.mat:A", A)
    write_array("scan.cfl", A)
    inputs = ["problem.mat:A", "scan"]
    for output in ("problem.mat", "problem.mat:A", "scan.hdr", "./scan.cfl"):
        with pytest.raises(FileError, match="also an input"):
            check_array_output(output, inputs)
    with pytest.raises(FileError, match="unknown suffix"):
        check_array_output("x.pdf", inputs)
    check_array_output("x.mat:x", inputs)


def test_libraries_load_only_with_their_format():
    script = """
import sys
from palmjax.files import read_array, write_array
for name in ("x.npy", "x.npz", "x.csv", "x.cfl"):
    write_array(name, [1.0])
    read_array(name)
print(sorted({"jax", "scipy", "h5py", "PIL", "tifffile"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
