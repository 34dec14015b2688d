import random
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from palmjax.files import FileError, read_array, write_array

TABLE = np.array([[1.5, -2, 300], [0.25, 5, 6]])
CLEAN = "1.5,-2,3e2\n0.25,5,6\n"


def read(text, encoding="utf-8"):
    Path("x.csv").write_bytes(text.encode(encoding))
    return read_array("x.csv")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_encodings(encoding):
    assert_array_equal(read(CLEAN, encoding), TABLE, strict=True)
    assert_array_equal(read("µm,é,°C\n" + CLEAN, encoding), TABLE)


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,3e2\r\n0.25,5,6",
        "1.5,-2,3e2\r0.25,5,6\r\x1a",
        "1,5;-2;3E+02\n0,25;5;6\n",
        "1.5;-2;300\n0.25;5;6\n",
        "1,5\t-2\t300\t\n0,25\t5\t6\t\n",
        "1,5 -2 300\n0,25 5 6\n",
        "1.5|-2|300\n.25|+5|6.\n",
        '"1,5","-2","300"\n"0,25",5,6\n',
        "   1.5  −2   3.0D+02\n   0.25  5   6 # last\n",
        "1.5, -2, 300,\n0.25 , 5,\xa06,\n",
        "sep=;\n1,5;-2;300\n0,25;5;6\n",
        "x1,x2,x3\n" + CLEAN,
        '"a, b",c d,e\n' + CLEAN,
        "Scan 5; day 2,,\n\na,b,c\n-,mm,mm\n" + CLEAN,
        "Run 5 of 2024-01-05\n1.5 -2 300\n0.25 5 6\n",
        '\n,,\n1.5,-2,300\n\n  \n,,\n"","",""\n0.25,5,6\n,,\n',
        "# 1,2\n% 3\n" + CLEAN,
        ",a,b,c\n,1.5,-2,300\n,0.25,5,6\n",
        "a,b,c\n-,-,-\n" + CLEAN,
        'a,"b\n(mm)",c\n' + CLEAN,
        ",0,1,2\n0,1.5,-2,300\n1,0.25,5,6\n",
        "id,a,b,c\n17,1.5,-2,300\n4,0.25,5,6\n",
        "ID,400,410,420\n17,1.5,-2,300\n4,0.25,5,6\n",
        "sample,a,b,c\nleft,1.5,-2,300\nright,0.25,5,6\n",
        '"","V1","V2","V3"\n"1",1.5,-2,300\n"2",0.25,5,6\n',
        '"V1" "V2" "V3"\n"1" 1.5 -2 300\n"2" 0.25 5 6\n',
    ],
)
def test_dialects_give_the_numbers_of_the_clean_file(text):
    assert_array_equal(read(text), TABLE, strict=True)


@pytest.mark.parametrize(
    "text",
    ["1+2i,3,-4.5i", "1+2j 3 0-4.5j", " (1+2j) (3+0j) (0+-4.5j)", "1 + 2i  3  0 - 4.5i", "1+2I;3;-4,5i"],
)
def test_complex_numbers(text):
    assert read(text).tolist() == [[1 + 2j, 3, -4.5j]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("7", [[7]]),
        ("count\n1\n2\n", [[1], [2]]),
        ("b\n1.234\n2.500\n", [[1.234], [2.5]]),
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("b\n-\n1.5\n", [[1.5]]),
        ("0,1,2\n3,4,5\n6,7,8\n", np.arange(9).reshape(3, 3)),
        ("1,2,3\n0.5,0,1\n", [[1, 2, 3], [0.5, 0, 1]]),
        ("a,b\n-0,5\n", [[0, 5]]),
        ("sep=,\n-0,5\n", [[0, 5]]),
        ("sep=;\n-0,5\n2\n", [[-0.5], [2]]),
        ("1,234;2\n", [[1.234, 2]]),
        ("1,234\t0,5\n", [[1.234, 0.5]]),
        ("NaN,-Inf\n1,2\n", [[np.nan, -np.inf], [1, 2]]),
    ],
)
def test_small_tables(text, expected):
    assert_array_equal(read(text), np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n\n4,,6\n", "line 3, column 2 is empty"),
        ("1,2,3\n4,5,\n", "line 2, column 3 is empty"),
        (",2,3\n4,5,6\n", "line 1, column 1 is empty"),
        ("a,b,c\n,2,3\n", "line 2, column 1 is empty"),
        ("1\t\t3\n4\t5\t6\n", "line 1, column 2 is empty"),
        ('1\n""\n3\n', "line 2, column 1 is empty"),
        ('""\n2\n3\n', "line 1, column 1 is empty"),
        ("1,2,3\n4,5\n", "line 2 has 2 values, but line 1 has 3"),
        ("1 2\n3 4 5\n6 7 8\n", "line 2 has 3 values, but line 1 has 2"),
        ("1,x,3\n4,5,6\n", "line 1, column 2: 'x' is not a number"),
        ("x,2,3\n4,5,6\n", "line 1, column 1: 'x' is not a number"),
        ("1.5.2\n3\n", "line 1, column 1: '1.5.2' is not a number"),
        ("NA\n3\n", "line 1, column 1: 'NA' is not a number"),
        ("1\n#N/A\n3\n", "line 2, column 1: '#N/A' is not a number"),
        ("1,2\n(3),4\n", r"'\(3\)' is not a number"),
        ("1 234,5\n2 345,6\n", "'1 234' is not a number"),
        ("1\xa0234\n", "is not a number"),
        ("1.234,5;2\n", "is not a number; save it with no thousands separators"),
        ("1,5;2\n1.234;2\n", "line 2 has a point in a number and line 1 a comma"),
        ('5,6\n"1,234",2\n', "line 2: '1,234' may mean 1.234 or 1234"),
        ("1.234;2\n", "line 1: '1.234' may mean 1.234 or 1234"),
        ("1,5\n-0,25\n", "line 1: '1,5' may be two numbers or one with a decimal comma"),
        ("b\n1,5\n2,5\n", "line 2: '1,5' may be two numbers"),
        ("1,5\n2\n", "if the commas are decimal marks"),
        ("about 1.5\n2\n3\n", "line 1: 'about 1.5' is not a number"),
        ("1,41421\n3,14159\n", "may be two numbers"),
        ("0,1,2\n" + CLEAN, r"line 1 looks like names; .* x\.csv:header, or .* x\.csv:values"),
        ("400,410,420\n" + CLEAN, "looks like names"),
        ("0,1\n1.5,2.5\n", "looks like names"),
        ("0,1.5\n1,2.5\n2,0.5\n", "looks like an index"),
        ("0,7,1\n1,0,1\n2,3,0\n", "looks like an index"),
        ("V1,V2\n1,5,6,7\n", "line 1 names 2 columns, but line 2 fills 4"),
        ("a,b\n\n", "no row of numbers"),
        ("\n\n", "no row of numbers"),
        ("PK\3\4\0\0\1\2\3", "is not text"),
    ],
)
def test_a_fault_or_a_doubt_is_placed(text, cause):
    with pytest.raises(FileError, match=cause):
        read(text)


def test_what_comes_late_in_a_long_file_counts_too():
    rows = ("1;" * 99 + "2\n") * 1500
    assert read(rows + "1;" * 99 + "0,5+1i\n")[-2:, -1].tolist() == [2, 0.5 + 1j]
    with pytest.raises(FileError, match="line 1501 has 1 value,"):
        read(rows + "1\n")


def test_memory_follows_the_array_and_not_the_text():
    array = np.random.default_rng(0).normal(size=(300, 1000))
    write_array("x.csv", array)
    tracemalloc.start()
    try:
        result = read_array("x.csv")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_array_equal(result, array)
    assert peak < 3 * array.nbytes


def random_table(generator):
    """Return a table, its cells as one locale or another spells them, and the delimiter."""
    rows, columns = generator.randint(3, 6), generator.randint(3, 5)
    table = [
        [round(generator.gauss(0, 50), generator.randint(0, 2)) for _ in range(columns)] for _ in range(rows)
    ]
    delimiter, mark = generator.choice([",.", ";,", ";.", "\t.", "\t,", " .", "|."])
    spelling = generator.choice(["{:g}", "{}", "{:+.2f}", "{:.6E}", '"{}"'])
    return table, [[spelling.format(value).replace(".", mark) for value in row] for row in table], delimiter


def test_fuzzed_dialects_read_exactly():
    generator = random.Random(0)
    for _ in range(300):
        table, cells, delimiter = random_table(generator)
        end = generator.choice(["", " ", delimiter])
        lines = [delimiter.join(row) + end for row in cells]
        above = [delimiter.join(f"x{column}" for column in range(len(table[0]))), "Données 2024"]
        lines = above[: generator.randint(0, 2)][::-1] + lines
        for _ in range(generator.randint(0, 3)):
            lines.insert(generator.randint(0, len(lines)), generator.choice(["", delimiter * 2, "# 1;2"]))
        text = generator.choice(["\n", "\r\n", "\r"]).join(lines)
        assert read(text, generator.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])).tolist() == table, (
            text
        )


def test_fuzzed_damage_to_a_cell_changes_no_other_or_gives_an_error():
    generator = random.Random(1)
    pieces = [*"0.,;|\t \n\"'-+eij()#%x\0é−", "", "nan", "1e999"]
    accepted = 0
    for _ in range(1000):
        table, cells, delimiter = random_table(generator)
        row, column = generator.randrange(len(table)), generator.randrange(1, len(table[0]))
        cell = cells[row][column]
        at = generator.randint(0, len(cell))
        cells[row][column] = cell[:at] + generator.choice(pieces) + cell[at + generator.randint(0, 9) :]
        text = "\n".join(map(delimiter.join, cells))
        try:
            result = read(text).tolist()
        except FileError as error:
            assert "line" in str(error), text  # noqa: PT017 (an error is only one of the right outcomes)
            continue
        accepted += 1
        table[row][column] = result[row][column]
        assert result == table, text
    assert 100 < accepted < 900
