"""Tables as pandas and R write them, and pictures as cameras do."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image

from palmjax.cli.tasks.pictures import scores
from palmjax.cli.tasks.system import SignalOptions, read_system
from palmjax.files import FileError, read_array, read_image, write_array, write_image
from palmjax.files.errors import FileWarning

pytestmark = pytest.mark.filterwarnings("ignore::palmjax.files.errors.FileWarning")
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((9, 12)).round(6), RNG.standard_normal((9, 1)).round(6)


def system(matrix, data, shape=None):
    found = read_system(Path(matrix), Path(data), SignalOptions("l1", None, None, False, None, shape, False))
    return np.asarray(found.A.to_dense()), found.b


def assert_clean(*names, matrix=A, **options):
    found = system(*names, **options)
    np.testing.assert_allclose(found[0], matrix, atol=1e-6)
    np.testing.assert_array_equal(found[1], B)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("labels", [range(9), [0, 2, 5, 6, 7, 11, 12, 20, 21]])
@pytest.mark.parametrize(
    "options", [{}, {"header": False}, {"index": False}, {"header": False, "index": False}]
)
def test_pandas(suffix, labels, options):
    for name, table in (("A", pd.DataFrame(A, labels)), ("b", pd.Series(B[:, 0], labels))):
        (table.to_csv if suffix == "csv" else table.to_excel)(f"{name}.{suffix}", **options)
    np.save("A.npy", A)
    assert_clean(f"A.{suffix}", f"b.{suffix}")
    assert_clean("A.npy", f"b.{suffix}")


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_r():
    write_array("A.txt", A)
    write_array("b.txt", B)
    ways = ["write.table(v, f)", "write.csv(v, f)", "write.csv2(v, f)", "write.csv(v, f, row.names=FALSE)"]
    ways += [
        f"write.table(v, f, {more})"
        for more in ("col.names=FALSE", "quote=FALSE", "sep=','", "sep='\\t'", "quote=FALSE, col.names=FALSE")
    ]
    script = "data <- list(A=unname(as.matrix(read.table('A.txt'))), b=scan('b.txt'));"
    script += "".join(
        f"for (n in names(data)) {{v <- data[[n]]; f <- paste0(n, {i}, '.txt'); {way}}};"
        for i, way in enumerate(ways)
    )
    subprocess.run(["Rscript", "-e", script], check=True)
    for i in range(len(ways)):
        assert_clean(f"A{i}.txt", f"b{i}.txt")


def test_a_ramp_in_the_matrix_is_kept_unless_a_name_or_a_shape_says_otherwise():
    pd.DataFrame(A).to_csv("A.csv", header=False)
    write_array("b.csv", B)
    with pytest.warns(FileWarning, match=r"if it numbers the rows, name the file A\.csv:index"):
        assert_clean("A.csv", "b.csv", matrix=np.column_stack([np.arange(9), A]))
    assert_clean("A.csv:index", "b.csv")
    assert_clean("A.csv", "b.csv", shape=(3, 4))
    assert read_array("A.csv:values").shape == (9, 13)
    with pytest.raises(FileError, match="say header, index or values"):
        read_array("A.csv:A")


@pytest.mark.parametrize("options", [{"header": False}, {"index": False}])
def test_a_kernel_loses_its_counters(options):
    pd.DataFrame(abs(A)).to_csv("kernel.csv", **options)
    np.testing.assert_allclose(read_image("kernel.csv"), abs(A), rtol=1e-6)


def test_sheets():
    with pd.ExcelWriter("book.xlsx") as book:
        for name, array in (("A", A), ("b", B)):
            pd.DataFrame(array).to_excel(book, sheet_name=name, header=False)
    np.testing.assert_array_equal(read_array("book.xlsx:A,index"), A)
    with pytest.raises(FileError, match=r"2 arrays \(A, b\)"):
        read_array("book.xlsx")
    write_array("x.xlsx", A)
    np.testing.assert_array_equal(pd.read_excel("x.xlsx", header=None), A)


def test_matrix_market_with_plus_signs_or_both_triangles():
    head = "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n"
    Path("a.mtx").write_text(f"{head}+1 1 +1.5e+1\n2 1 3\n")
    assert read_array("a.mtx").toarray().tolist() == [[15, 3], [3, 0]]
    Path("a.mtx").write_text(f"{head}1 2 3\n2 1 3\n")
    with pytest.raises(FileError, match="both entries"):
        read_array("a.mtx")


def test_every_page_of_a_stack_is_read_and_a_missing_one_is_named():
    stack = RNG.integers(4096, size=(5, 30, 3 * 7), dtype=np.uint16)
    pages = [Image.fromarray(page) for page in stack]
    pages[0].save("pages.tif", save_all=True, append_images=pages[1:])
    pages[0].save("zstd.tif", save_all=True, append_images=pages[1:], compression="zstd")
    tifffile.imwrite("imagej.tif", stack, imagej=True, truncate=True, byteorder=">")
    for name in ("pages.tif", "zstd.tif", "imagej.tif"):
        np.testing.assert_array_equal((read_array(name) * 65535).round(), stack)
        content = Path(name).read_bytes()
        for share in (0.3, 0.6, 0.9):
            Path("short.tif").write_bytes(content[: int(share * len(content))])
            with pytest.raises(FileError, match=r"cut short|damaged"):
                read_array("short.tif")


@pytest.mark.parametrize(
    ("name", "shape", "dtype"),
    [("a.pgm", (5, 4), np.uint16), ("a.ppm", (5, 4, 3), np.uint8), ("a.webp", (5, 4), np.uint8)],
)
def test_more_pictures(name, shape, dtype):
    samples = RNG.integers(np.iinfo(dtype).max, size=shape, dtype=dtype)
    write_image(name, samples)
    np.testing.assert_array_equal((read_image(name) * np.iinfo(dtype).max).round(), samples)


@pytest.mark.parametrize("dtype", [np.uint16, np.int32])
def test_twelve_bits_are_scored_on_their_own_range(dtype):
    counts = RNG.integers(4000, size=(12, 12))
    for name, offset in (("truth.tif", 0), ("found.tif", 41)):
        tifffile.imwrite(name, (counts + offset).astype(dtype))
    with pytest.warns(UserWarning, match="only 12 bits"):
        assert scores(read_image("found.tif"), read_image("truth.tif"))["psnr"] == pytest.approx(40, abs=0.02)


def test_stale_outputs_are_named(palmjax):
    Path("in").mkdir()
    for name in "ab":
        write_image(f"in/{name}.png", RNG.random((8, 8)))
    palmjax("sense in -o out")
    assert "stale" not in palmjax("sense in -o out --quiet --json").out
    assert "b.npz (the options have changed)" in palmjax("sense in -o out --ratio 0.5").err
    write_image("in/a.png", RNG.random((9, 9)))
    assert "the same: a.npz (its input has changed); --force" in palmjax("sense in -o out").err
