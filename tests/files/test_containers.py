"""An array is added to a file of several, which loses nothing; or the file is refused before any work."""

import io
import shutil
import struct
import subprocess
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from palmjax.files import FileError, read_array, write_array
from palmjax.files.arrays import check_array_output

A = np.array([[1.5, 0, -2], [0, 4, 0.25]])
FROM_MATLAB = Path(scipy.io.__file__).parent / "matlab/tests/data"


def contents():
    return {path: path.read_bytes() for path in Path().iterdir()}


def assert_refused(name, cause):
    before = contents()
    with pytest.raises(FileError, match=cause):
        check_array_output(name)
    with pytest.raises(FileError, match=cause):
        write_array(name, A)
    assert contents() == before


def raw_variables(name):
    with Path(name).open("rb") as file:
        return {key: one.getvalue()[128:] for key, one in scipy.io.matlab.varmats_from_mat(file)}


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".h5"])
def test_only_an_array_of_the_same_name_is_replaced(suffix):
    Path(f"r{suffix}").touch()  # As a temporary file starts.
    for name, array in ((":A", A), (":x", A), (":y", 2 * A), ("", A.T), (":y", 3j * A)):
        write_array(f"r{suffix}{name}", array)
    for name, array in (("A", A), ("x", A.T), ("y", 3j * A)):
        assert_array_equal(read_array(f"r{suffix}:{name}"), array)


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".h5"])
def test_jobs_that_add_to_one_file_take_turns(suffix):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: write_array(f"r{suffix}:x{i}", [[i]]), range(8)))
    assert [read_array(f"r{suffix}:x{i}").item() for i in range(8)] == list(range(8))


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_variables_are_kept_byte_for_byte(compressed):
    others = {"s": {"k": A}, "c": np.array([1, "a"], object), "t": "text", "S": scipy.sparse.csc_array(A)}
    scipy.io.savemat("r.mat", {"x": 1, **others}, do_compression=compressed)
    before = raw_variables("r.mat")
    write_array("r.mat:x", A)
    assert raw_variables("r.mat") | {"x": None} == before | {"x": None}
    assert_array_equal(scipy.io.loadmat("r.mat")["x"], A)
    for name, kind in (("s", "struct"), ("c", "cell"), ("t", "char")):
        assert_refused(f"r.mat:{name}", f"its {kind} '{name}' would be lost")


@pytest.mark.skipif(not FROM_MATLAB.is_dir(), reason="needs the files that SciPy tests itself with")
def test_the_header_still_points_to_the_contents_of_matlabs_function_handles():
    def workspace():
        content = Path("r.mat").read_bytes()
        return content[int.from_bytes(content[116:124], "little") :]

    shutil.copyfile(FROM_MATLAB / "some_functions.mat", "r.mat")
    before = workspace()
    write_array("r.mat:b", A)
    assert workspace() == before == raw_variables("r.mat")[""]


def test_a_matlab_string_is_no_obstacle_and_is_not_replaced():
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    scipy.io.savemat(reference := io.BytesIO(), {"r": np.uint32([[0xDD000000], [2], [1], [1], [1], [1]])})
    names = b"".join(element(1, word) for word in (b"label", b"MCOS", b"string"))
    string = element(14, element(6, struct.pack("<II", 17, 0)) + names + reference.getvalue()[128:])
    Path("r.mat").write_bytes(reference.getvalue()[:128] + string)
    write_array("r.mat:A", A)
    assert Path("r.mat").read_bytes().endswith(string)
    assert_array_equal(read_array("r.mat"), A)
    assert_refused("r.mat:label", "its object 'label' would be lost")


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_octave_loads_what_was_added_and_its_other_formats_are_left_alone():
    ways = {"7.mat": "-v7", "4.mat": "-v4", "t.mat": "-text", "b.mat": "-binary", "h.mat": "-hdf5"}
    ways |= {"h.h5": "-hdf5", "t.txt": "-text"}
    script = "a = [1 2]; c = {1, 'é'}; s.k = int8(3); s.t = 'abc';"
    script += "".join(f"save {way} {name} a {'c s' * (way != '-v4')};" for name, way in ways.items())
    subprocess.run(["octave", "--eval", script], check=True)
    for name in list(ways)[1:]:
        assert_refused(name, "choose another file")
    write_array("7.mat", A)
    script = "load 7.mat; assert({a, c, s.k, s.t, x(2, 3)}, {[1 2], {1, 'é'}, int8(3), 'abc', 0.25})"
    subprocess.run(["octave", "--eval", script], check=True)


def test_members_of_an_archive_are_kept_without_being_unpickled():
    np.savez_compressed("r.npz", A=A, note="text", options=np.array({"mu": 1}))
    with zipfile.ZipFile("r.npz", "a") as archive:
        archive.writestr("README", "hello")
        before = {member.filename: (member.CRC, member.compress_type) for member in archive.infolist()}
    write_array("r.npz:x", A.T)
    with zipfile.ZipFile("r.npz") as archive:
        assert {
            member.filename: (member.CRC, member.compress_type) for member in archive.infolist()[:-1]
        } == before
    with np.load("r.npz") as found:
        assert_array_equal(found["x"], found["A"].T)
    assert_refused("r.npz:options", "would be lost")


def test_a_sparse_matrix_has_an_archive_to_itself():
    scipy.sparse.save_npz("S.npz", scipy.sparse.csr_array(A))
    assert_refused("S.npz:b", "holds a sparse matrix")
    assert_refused("S.npz:x", "holds a sparse matrix")
    write_array("S.npz", A)
    write_array("S.npz:b", A)
    with pytest.raises(FileError, match="holds other arrays"):
        write_array("S.npz", scipy.sparse.csr_array(A))
    assert_array_equal(read_array("S.npz:b"), read_array("S.npz:x"))


def test_hdf5_keeps_attributes_links_and_compression():
    with h5py.File("r.h5", "w", userblock_size=512) as file:
        file.create_dataset("run1/x", data=A, compression="gzip").attrs["units"] = "mm"
        file.attrs["first"] = file["run1"].ref
        file.update(latest=h5py.SoftLink("/run1/x"), far=h5py.ExternalLink("gone.h5", "/"), note="text")
    for _ in range(2):
        write_array("r.h5:run2/x", A.T)
    with h5py.File("r.h5") as file:
        assert_array_equal(file["run2/x"], file["latest"][()].T)
        first = file[file.attrs["first"]]["x"]
        assert (first.compression, first.attrs["units"], file.userblock_size) == ("gzip", "mm", 512)
        assert file.get("far", getlink=True).filename == "gone.h5"
    for name, cause in (("run1", "lost"), ("note", "lost"), ("run1/x/y", "no group"), ("far/x", "a link")):
        assert_refused(f"r.h5:{name}", cause)
    for source in ("r.h5:latest", "r.h5:run1.x", "./r.h5:/run1/x", "r.h5"):
        with pytest.raises(FileError, match="also an input"):
            check_array_output("r.h5:run1/x", [source])
    check_array_output("r.h5:run2/x", ["r.h5:latest", "r.h5:run1/x"])


def test_a_workbook_keeps_its_other_sheets():
    book = openpyxl.Workbook()
    book.create_sheet("notes")
    book.save("r.xlsx")
    assert_refused("r.xlsx", "has 2 sheets")


@pytest.mark.parametrize("name", ["r.mat", "r.npz", "r.h5"])
def test_a_damaged_file_is_left_for_repair(name):
    write_array(f"{name}:A", A)
    Path(name).write_bytes(Path(name).read_bytes()[:-30])
    assert_refused(f"{name}:x", "cannot be added to")


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "cause"),
    [
        ("x.mat:my-x", (2,), float, "cannot name"),
        ("x.mat:s.x", (2,), float, "cannot name"),
        ("x.h5:run/", (2,), float, "cannot name"),
        ("x.xlsx:Sheet2", (2,), float, "cannot be named"),
        ("x.csv:x", (2,), float, "cannot be named"),
        ("x.tif:2", (2, 2), float, "cannot be named"),
        ("x.csv", (2, 2, 2), float, "a table cannot hold"),
        ("x.xlsx", (2,), complex, "real numbers"),
        ("x.xlsx", (2**20 + 1,), float, "1,048,576"),
        ("x.mat", (2**14, 2**14), float, "2 GiB"),
        ("x.cfl", (1,) * 17, float, "cannot hold"),
    ],
)
def test_what_a_format_cannot_take_is_known_beforehand(name, shape, dtype, cause):
    with pytest.raises(FileError, match=cause):
        check_array_output(name, shape=shape, dtype=dtype)
    with pytest.raises(FileError, match=cause):
        write_array(name, np.broadcast_to(dtype(0), shape))
