import contextlib
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from palmjax.files import FileError, read_array

A = np.array([[1.0, 0, 3], [0, 5, 6]])
NESTED = {"note": "text", "cell": np.array([1, "a"], object), "inner": {"k": A * 1j, "on": A > 0}, "A": A}


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}], ids=["v4", "v5", "v7"])
def test_dense_complex_and_sparse(options):
    scipy.io.savemat(
        "x.mat", {"A": A, "note": "text", "z": A + 2j, "S": scipy.sparse.csc_array(A)}, **options
    )
    assert_array_equal(read_array("x.mat:A"), A, strict=True)
    assert_array_equal(read_array("x.mat:z"), A + 2j, strict=True)
    assert_array_equal(read_array("x.mat:S").toarray(), A, strict=True)
    with pytest.raises(FileError, match=r"holds 3 arrays \(A, z, S\)"):
        read_array("x.mat")


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.uint8, np.int64, bool])
def test_the_class_is_kept(dtype):
    scipy.io.savemat("x.mat", {"A": A.astype(dtype)})
    assert_array_equal(read_array("x.mat"), A.astype(dtype), strict=True)


def test_doubles_stored_as_bytes_are_doubles():
    scipy.io.savemat("x.mat", {"s": {"A": A.astype(np.uint8)}})
    as_uint8, as_double = (struct.pack("<III", 6, 8, number) for number in (9, 6))
    Path("x.mat").write_bytes(Path("x.mat").read_bytes().replace(as_uint8, as_double))
    assert scipy.io.loadmat("x.mat")["s"]["A"].item().dtype == np.uint8
    assert_array_equal(read_array("x.mat"), A, strict=True)


def test_fields_of_structs():
    scipy.io.savemat("x.mat", {"s": NESTED}, do_compression=True)
    assert_array_equal(read_array("x.mat:s.inner.k"), A * 1j, strict=True)
    assert_array_equal(read_array("x.mat:s/inner/on"), A > 0, strict=True)
    with pytest.raises(FileError, match=r"named 's', only others \(s.inner.k, s.inner.on, s.A\)$"):
        read_array("x.mat:s")


def test_an_array_of_structs_is_not_read_as_its_first():
    scipy.io.savemat("x.mat", {"s": np.array([(1.0,), (2.0,)], [("a", object)])})
    with pytest.raises(FileError, match="no array of numbers"):
        read_array("x.mat:s.a")


def test_octaves_binary_format_gets_advice():
    Path("x.mat").write_bytes(b"Octave-1-L\0\1\0\0\0A")
    with pytest.raises(FileError, match="save -v7"):
        read_array("x.mat")


def test_a_tag_of_unknown_type_does_not_reach_scipy():
    scipy.io.savemat("x.mat", {"A": A})
    tag, unknown = (struct.pack("<II", kind, A.nbytes) for kind in (9, 200))
    Path("x.mat").write_bytes(Path("x.mat").read_bytes().replace(tag, unknown))
    with pytest.raises(FileError, match="unknown type 200"):
        read_array("x.mat")


@contextlib.contextmanager
def version_73(name):
    with h5py.File(name, "w", userblock_size=512) as file:
        yield file
    with Path(name).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def labelled(node, kind, **attributes):
    node.attrs.update(MATLAB_class=np.bytes_(kind), **attributes)
    return node


def test_version_73():
    cube = np.arange(24.0).reshape(2, 3, 4)
    with version_73("x.mat") as file:
        labelled(file.create_dataset("cube", data=cube.T), "double")
        labelled(file.create_dataset("note", data=np.uint16([[104], [105]])), "char")
        labelled(file.create_dataset("#refs#/a", data=A), "double")
        labelled(file.create_dataset("none", data=np.uint64([0, 3])), "double", MATLAB_empty=1)
        fields = labelled(file.create_group("s"), "struct")
        labelled(fields.create_dataset("z", data=np.rec.fromarrays([A.T, -A.T], names="real,imag")), "double")
        labelled(fields.create_dataset("on", data=np.uint8(A.T > 0)), "logical")
        sparse = labelled(file.create_group("S"), "double", MATLAB_sparse=2)
        sparse.update(data=[1.0, 5, 3, 6], ir=np.uint64([0, 1, 0, 1]), jc=np.uint64([0, 1, 2, 4]))
        labelled(file.create_group("Z"), "double", MATLAB_sparse=2).update(jc=np.uint64([0, 0, 0, 0]))
    assert_array_equal(read_array("x.mat:cube"), cube, strict=True)
    assert_array_equal(read_array("x.mat:s.z"), A - 1j * A, strict=True)
    assert_array_equal(read_array("x.mat:s.on"), A > 0, strict=True)
    assert_array_equal(read_array("x.mat:S").toarray(), A, strict=True)
    assert_array_equal(read_array("x.mat:Z").toarray(), 0 * A, strict=True)
    assert read_array("x.mat:none").shape == (0, 3)
    with pytest.raises(FileError, match=r"\(S, Z, cube, none, s.on, s.z\)"):
        read_array("x.mat")
    assert_array_equal(read_array(f"{Path('x.mat').rename('x.h5')}:cube"), cube)
