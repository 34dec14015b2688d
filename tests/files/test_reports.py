import csv
import json
from pathlib import Path

import numpy as np
import pytest

from palmjax.files import FileError, check_output, write_report


def read_csv():
    with Path("r.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_names_stay_text_and_numbers_stay_numbers():
    formulas = ["=1+1.png", "+a.png", "-a.png", "@a.png", "\t=a.png"]
    plain = ["[red] é.png", 'a,"b"\n.png']
    write_report("r.csv", ({"file": Path(name), "gain": np.float32(-1.5)} for name in formulas + plain))
    expected = [f"'{name}" for name in formulas] + plain
    assert read_csv() == [["file", "gain"], *([name, "-1.5"] for name in expected)]


def test_rows_may_differ_in_their_columns():
    write_report("r.csv", [{"file": "a", "psnr": 30}, {"file": "b", "error": "is empty"}])
    assert read_csv() == [["file", "psnr", "error"], ["a", "30", ""], ["b", "", "is empty"]]


def test_json_is_strict_and_keeps_names_as_they_are():
    write_report("r.JSON", [{"file": "=é\udcff.png", "psnr": np.inf, "converged": np.True_}])
    assert json.loads(Path("r.JSON").read_bytes()) == [
        {"file": "=é\udcff.png", "psnr": None, "converged": True}
    ]


def test_the_name_is_checked_before_the_work():
    with pytest.raises(FileError, match=r"\.csv or \.json"):
        check_output("r.xlsx", "report")
    with pytest.raises(FileError, match="no folder"):
        check_output("absent/r.csv", "report")
