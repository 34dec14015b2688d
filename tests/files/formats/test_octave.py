import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from palmjax.files import FileError, read_array

A, S = np.array([[1.5, -2, 300], [0.25, 5, 6]]), np.array([[0, 2.5, 0], [1, 0, 0]])
VARIABLES = {
    "A": ("[1.5 -2 300; 0.25 5 6]", A),
    "Z": ("A * (1 + 2i)", A * (1 + 2j)),
    "S": ("sparse([0 2.5 0; 1 0 0])", S),
    "SZ": ("S * 1i", S * 1j),
    "SB": ("S > 0", S > 0),
    "r": ("0:0.1:0.3", 0.1 * np.arange(4)[None]),
    "z": ("1 + 2i", np.array([[1 + 2j]])),
    "N": ("reshape([1:12], 2, 3, 2)", np.arange(1.0, 13).reshape(2, 3, 2, order="F")),
    "I": ("int16(4 * A)", np.int16(4 * A)),
    "F": ("single(A)", np.float32(A)),
    "st.k": ("A", A),
    "D": ("2 * eye(2, 3)", 2 * np.eye(2, 3)),
    "P": ("eye(3)(:, [2 3 1])", np.eye(3)[:, [1, 2, 0]]),
}


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_variables_are_as_octave_shows_them():
    script = "".join(f"{name} = {text};" for name, (text, _) in VARIABLES.items()) + "c = {1, 'a'}; t = 'b';"
    script += (
        "save all.txt; save all.mat; save -ascii plain.mat A; clear D P; save -hdf5 all.h5; save -hdf5 h.mat"
    )
    subprocess.run(["octave", "--quiet", "--no-history", "--eval", script], check=True)
    for file in ("all.txt", "all.mat", "all.h5", "h.mat"):
        for name, (_, expected) in list(VARIABLES.items())[: None if file in ("all.txt", "all.mat") else -2]:
            found = read_array(f"{file}:{name}")
            np.testing.assert_array_equal(found.toarray() if name[0] == "S" else found, expected, strict=True)
        with pytest.raises(FileError, match="pick one"):
            read_array(file)
    np.testing.assert_array_equal(read_array("plain.mat"), A)


def test_a_file_that_is_cut_short():
    text = "# name: A\n# type: matrix\n# rows: 2\n# columns: 2\n 1 NA\n 3 4\n"
    Path("a.txt").write_text(text)
    np.testing.assert_array_equal(read_array("a.txt"), [[1, np.nan], [3, 4]])
    Path("a.txt").write_text(text[:-3])
    with pytest.raises(FileError, match="matrix A is damaged or cut short"):
        read_array("a.txt")
