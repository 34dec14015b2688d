"""Tables as pandas and R write them, and pictures as cameras do."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image

from palmjax.cli.runtime.results import scores
from palmjax.files import (
    FileError,
    read_array,
    read_columns,
    read_image,
    read_matrix,
    write_array,
    write_image,
)

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((9, 12)).round(6), RNG.standard_normal((9, 1)).round(6)


def system(matrix, data):
    A = read_matrix(matrix)
    return A, read_columns(data, len(A))


def assert_clean(*names, matrix=A):
    found = system(*names)
    np.testing.assert_allclose(found[0], matrix, atol=1e-6)
    np.testing.assert_array_equal(found[1], B)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("labels", [range(9), [0, 2, 5, 6, 7, 11, 12, 20, 21]])
@pytest.mark.parametrize("names", [range(12), range(400, 520, 10), np.geomspace(400, 500, 12)])
def test_pandas_is_read_where_it_is_clear_and_else_with_the_cure_that_the_refusal_gives(
    suffix, labels, names
):
    def save(index_name=None, **options):
        for name, table in (("A", pd.DataFrame(A, labels, names)), ("b", pd.Series(B[:, 0], labels))):
            table = table.rename_axis(index_name)
            (table.to_csv if suffix == "csv" else table.to_excel)(f"{name}.{suffix}", **options)

    for options in ({}, {"index_name": "id"}, {"header": False, "index": False}):
        save(**options)
        assert_clean(f"A.{suffix}", f"b.{suffix}")
    for options, cure in (({"header": False}, "index"), ({"index": False}, "header")):
        save(**options)
        with pytest.raises(FileError, match=f"name the file A.{suffix}:{cure}"):
            system(f"A.{suffix}", f"b.{suffix}")
        with pytest.raises(FileError, match=f"name the file b.{suffix}:{cure}"):
            system(f"A.{suffix}:{cure}", f"b.{suffix}")
        assert_clean(f"A.{suffix}:{cure}", f"b.{suffix}:{cure}")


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
    for i in range(len(ways) - 1):
        assert_clean(f"A{i}.txt", f"b{i}.txt")
    with pytest.raises(FileError, match="looks like an index"):
        system("A8.txt", "b8.txt")


def test_a_ramp_in_the_matrix_is_kept_if_the_name_says_so():
    pd.DataFrame(A).to_csv("A.csv", header=False)
    write_array("b.csv", B)
    assert_clean("A.csv:values", "b.csv", matrix=np.column_stack([np.arange(9), A]))
    with pytest.raises(FileError, match="say header, index or values"):
        read_array("A.csv:A")


def test_data_with_decimal_commas_is_not_taken_for_two_right_hand_sides():
    np.save("A.npy", np.eye(3))
    Path("b.csv").write_text(rows := "1,5\n2,25\n3,75\n")
    with pytest.raises(FileError, match="sep=, for two columns or sep=; for one"):
        system("A.npy", "b.csv")
    for delimiter, expected in ((";", [[1.5], [2.25], [3.75]]), (",", [[1, 5], [2, 25], [3, 75]])):
        Path("b.csv").write_text(f"sep={delimiter}\n{rows}")
        assert system("A.npy", "b.csv")[1].tolist() == expected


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


@pytest.mark.parametrize("scale", [1, 2000])
def test_scores_follow_the_scale_of_the_reference(scale):
    ramp = np.linspace(0, 1, 144, dtype=np.float32).reshape(12, 12)
    found = scores(scale * (ramp + 0.1), scale * ramp)
    assert (found["psnr"], found["rmse"]) == pytest.approx((20, scale / 10), rel=1e-4)
