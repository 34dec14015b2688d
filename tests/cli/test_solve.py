from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose

import palmjax as pj
from palmjax.cli.commands import systems
from palmjax.files import read_array, read_image, write_array

ROWS, UNKNOWNS = 16, 24


@pytest.fixture(autouse=True)
def A(_own_folder_and_cache, rng):
    A = rng.normal(size=(ROWS, UNKNOWNS)) / 4
    np.save("A.npy", A)
    return A


@pytest.fixture(autouse=True)
def x(A):
    x = np.zeros(UNKNOWNS)
    x[[3, 17]] = 2, -1
    np.save("b.npy", A @ x)
    return x


def test_matlab_and_text_in_float64(palmjax, A, x):
    scipy.io.savemat("p.mat", {"A": A, "other": 1})
    np.savetxt("[red] é.csv", A @ x)
    status, out, _ = palmjax("solve", "p.mat:A", "[red] é.csv", "-o", "[b]x.mat:x", "--tol", "1e-11")
    assert status == 0
    shown = dict(line.split(maxsplit=1) for line in out.splitlines())
    assert {"gap", "residual", "time"} <= shown.keys()
    assert (shown["status"], shown["non-zeros"], shown["wrote"]) == ("converged", "2 of 24", "[b]x.mat:x")
    assert_allclose(read_array("[b]x.mat"), x[:, None], atol=1e-9)


def test_mu_with_weights_meets_its_optimality_condition(palmjax, A, x):
    np.savetxt("w.txt", weights := np.linspace(1, 2, UNKNOWNS))
    result = palmjax("solve A.npy b.npy -o x.npy --mu 0.05 --weights w.txt --tol 1e-10 --json").json
    found = np.load("x.npy")
    slope = A.T @ A @ (x - found) / 0.05
    assert_allclose(slope[found != 0], (weights * np.sign(found))[found != 0], atol=1e-4)
    assert result["residual"] == pytest.approx(np.linalg.norm(A @ (x - found)))


def test_delta_with_debiasing_and_a_figure(palmjax, x):
    result = palmjax("solve A.npy b.npy -o x.npy --delta 0.05 --debias --figure f.png --json").json
    assert_allclose(np.load("x.npy"), x, atol=1e-9)
    assert result["residual"] < 1e-9
    assert read_image("f.png").std() > 0.02


def test_nu_with_reweighting_ignores_an_outlier(palmjax, A, x):
    np.save("b.npy", A @ x + 5 * np.eye(ROWS)[4])
    assert palmjax("solve A.npy b.npy -o x.npy --nu 1 --reweight 2 --tol 1e-8 --figure f.svg").status == 0
    assert_allclose(np.load("x.npy"), x, atol=1e-5)


def test_a_sparse_matrix_stays_sparse_and_nonneg_holds(palmjax, A, x, monkeypatch):
    matrices = []
    monkeypatch.setattr(systems, "as_operator", lambda M: matrices.append(M) or pj.ops.as_operator(M))
    write_array("A.mtx", scipy.sparse.csr_array(A))
    np.save("b.npy", A @ abs(x))
    assert palmjax("solve A.mtx b.npy -o x.csv --nonneg").status == 0
    assert_allclose(np.loadtxt("x.csv"), abs(x), atol=1e-2)
    assert scipy.sparse.issparse(matrices[0])


@pytest.mark.parametrize("basis", ["dct", "W.npy"])
def test_basis(palmjax, A, x, basis):
    np.save("W.npy", W := scipy.fft.dct(np.eye(UNKNOWNS), axis=0, norm="ortho"))
    np.save("b.npy", A @ W.T @ x)
    assert palmjax(f"solve A.npy b.npy -o x.npy --basis {basis} --tol 1e-7 --json").json["nonzeros"] == 2
    assert_allclose(np.load("x.npy"), W.T @ x, atol=1e-5)


def test_a_ramp_costs_nothing_in_second_differences_or_a_constant_in_wavelets(palmjax, A):
    for signal, prior in (
        (np.arange(24.0), "--prior tv2"),
        (np.full(24, 5.0), "--basis haar --weights scales"),
    ):
        np.save("b.npy", A @ (signal + np.eye(24)[9]))
        result = palmjax(f"solve A.npy b.npy -o x.npy {prior} --tol 1e-6 --json").json
        assert_allclose(np.load("x.npy"), signal + np.eye(24)[9], atol=1e-3)
        assert result["objective"] < 4.001
    assert "needs a wavelet" in palmjax("solve A.npy b.npy -o x.npy --basis dct --weights scales").error


@pytest.mark.parametrize(("order", "flag"), [("C", ""), ("F", "--column-major")])
def test_tv_on_an_image(palmjax, A, order, flag):
    image = np.zeros((4, 6))
    image[:2, 4:] = 1
    np.save("b.npy", A @ image.ravel(order))
    assert palmjax(f"solve A.npy b.npy -o x.png --prior tv --shape 4x6 --bounds 0 inf {flag}").status == 0
    assert_allclose(read_image("x.png"), image, atol=0.01)


def test_each_column_has_its_own_status(palmjax, A, x, monkeypatch):
    monkeypatch.setattr(systems, "_MOST_COLUMNS", 2)
    A[-1] = A[0]
    B = np.stack([A @ x, A @ x + np.eye(ROWS)[0], -3 * A @ x], axis=1)
    np.savez("p.npz", A=A, B=B)
    outcome = palmjax("solve p.npz:A p.npz:B -o x.npy --json")
    assert outcome.status == 3
    assert [column["converged"] for column in outcome.json["columns"]] == [True, False, True]
    (note,) = [line for line in outcome.err.splitlines() if line.startswith("note: ")]
    assert note.startswith("note: column 2: Not converged")
    assert note.endswith("use --mu, or a large enough --delta")
    assert_allclose(np.load("x.npy")[:, ::2], np.outer(x, [1, -3]), atol=1e-2)


def test_each_column_gets_its_own_mu_and_its_own_doubts(palmjax, rng):
    A, x = rng.normal(size=(100, UNKNOWNS)) / 10, np.eye(UNKNOWNS)[3] * 20
    noise = rng.normal(size=(100, 3))
    np.savez("p.npz", A=A, B=np.outer(A @ x, [1, 1, 0]) + noise * [0.01, 0.1, 1])
    outcome = palmjax("solve p.npz:A p.npz:B -o x.npy --mu auto --reweight 1 --json")
    quiet, noisy, hopeless = outcome.json["columns"]
    assert (outcome.status, noisy["mu"] > 3 * quiet["mu"]) == (0, True)
    assert [quiet["noise"], noisy["noise"]] == pytest.approx([0.01, 0.1], rel=0.3)
    assert (quiet["warning"], noisy["warning"]) == (None, None)
    assert f"note: column 3: {hopeless['warning']}" in outcome.err
    assert "predicts little" in hopeless["warning"]
    assert_allclose(np.load("x.npy")[:, :2].T, [x, x], atol=0.3)


def test_a_group_prior_solves_the_columns_jointly(palmjax, A, x):
    np.save("b.npy", A @ np.outer(x, [1, 2j]))
    assert "columns" not in palmjax("solve A.npy b.npy -o x.npy --prior group --json").json
    assert_allclose(np.load("x.npy"), np.outer(x, [1, 2j]), atol=1e-2)


def test_an_unconverged_result_is_written_with_advice_in_flags(palmjax):
    status, out, err = palmjax("solve A.npy b.npy -o x.npy --max-iter 10 --tol 1e-12")
    assert status == 3
    assert "iteration limit" in out
    assert "--max-iter" in err
    assert "max_iter" not in err
    assert np.load("x.npy").any()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("A.npy b.npy -o x.npy --mu 1 --delta 1", "at most one of --mu"),
        ("A.npy b.npy -o x.npy --mu -1", "--mu"),
        ("A.npy b.npy -o x.npy --delta nan", "--delta"),
        ("A.npy b.npy -o x.npy --bounds 0 1", "needs --prior tv"),
        ("A.npy b.npy -o x.npy --shape 5x5", "24 columns, but x has 25"),
        ("A.npy b.npy -o x.npy --shape big", "not a shape"),
        ("A.npy b.npy -o x.npy --prior group", "several columns"),
        ("A.npy b.npy -o x.npy --basis curvelet", "--basis curvelet is unknown"),
        ("A.npy b.npy -o x.npy --basis A.npy --debias", "--debias needs"),
        ("A.npy b.npy -o x.npy --weights b.npy", "b.npy: weights must be"),
        ("A.npy b.npy -o x.png", "--shape"),
        ("A.npy b.npy -o b.npy", "is also an input"),
        ("A.npy b.npy -o x.png --shape 4x6 --figure x.png", "is also the output"),
        ("A.npy b.npy -o none/x.npy", "no folder"),
        ("A.npy none.npy -o x.npy", "none.npy: no such file"),
        ("b.npy A.npy -o x.npy", "b.npy: must hold a matrix"),
        ("A.npy p.npz -o x.npy", "holds 2 arrays (rows, holed)"),
        ("A.npy p.npz:rows -o x.npy", "transpose it"),
        ("p.npz:holed b.npy -o x.npy", "NaN or infinity, first at row 1, column 2"),
        ("A.npy ragged.csv -o x.npy", "line 2"),
        ("A.npy pickled.npy -o x.npy", "pickled"),
    ],
)
def test_bad_input(palmjax, arguments, cause):
    np.savez("p.npz", rows=np.ones((2, ROWS)), holed=[[1, np.nan]])
    np.save("pickled.npy", np.array([{}]))
    Path("ragged.csv").write_text("1,2,3\n4,5\n6,7,8\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in palmjax(f"solve {arguments}").error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
