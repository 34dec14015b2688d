import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy
from jax.tree_util import Partial

import palmjax as pj
from palmjax.files import FileError
from palmjax.learning.network.scope import Scope
from palmjax.learning.storage import container


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "net.safetensors"
    pj.save(path, pj.Unrolled(2, prox="threshold", tau=[1, 2]))
    return path


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.mark.parametrize(
    "options",
    [
        {"tau": [1, 2, 3], "mu": 0.1, "frozen": "beta", "remat": True},
        {"prior": pj.TV(bounds=(0, None), channel_axis=2), "tied": True},
        {"prior": pj.GroupL1(axis=0)},
        {"prior": pj.L1(nonneg=True)},
        {"prox": "conv", "width": 3, "seed": 5},
    ],
)
def test_round_trip(path, options):
    net = pj.Unrolled(3, **options).replace(scope=Scope(0.1, 0.2, ("block",)))
    pj.save(path, net)
    assert_same(pj.load(path), net)


def test_other_programs_can_read_it(path):
    with safetensors.safe_open(path, "np") as file:
        assert np.exp(file.get_tensor("logs.tau")) == pytest.approx([1, 2])
        assert json.loads(file.metadata()["palmjax"])["settings"]["layers"] == 2


def test_own_parts_need_a_template(path):
    def build(weight):
        return pj.Unrolled(2, prox=Partial(jnp.multiply, jnp.asarray(weight)))

    pj.save(path, build([1j, 2]))
    with pytest.raises(FileError, match=r"prox of its maker's own.*like="):
        pj.load(path)
    assert_same(pj.load(path, like=build([0j, 0])), build([1j, 2]))
    with pytest.raises(FileError, match="does not fit"):
        pj.load(path, like=build([0j]))
    pj.save(path, pj.Unrolled(2, prior=pj.L1(weights=[1, 2])))
    with pytest.raises(FileError, match="prior of its maker's own"):
        pj.load(path)


def test_newer_foreign_and_missing_files(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(container, "VERSION", 3)
        pj.save(path, pj.Unrolled(2, prior=pj.TV()))
    with pytest.raises(FileError, match=r"format version 3.*upgrade"):
        pj.load(path)
    safetensors.numpy.save_file({"w": np.ones(2)}, path)
    with pytest.raises(FileError, match="not a palmjax model"):
        pj.load(path)
    with pytest.raises(FileError, match="no such file"):
        pj.load(path.with_name("other"))
    with pytest.raises(TypeError, match="a path and then"):
        pj.save(pj.Unrolled(2), path)


def test_damage_is_refused_or_harmless(path, rng):
    content, net, refused = path.read_bytes(), pj.load(path), 0
    for trial in range(300):
        damaged, place = bytearray(content), rng.integers(len(content))
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged if trial % 4 else content[:place])
        try:
            assert_same(pj.load(path), net)
        except FileError:
            refused += 1
    assert refused > 280


@pytest.mark.parametrize(
    "change",
    [
        {"layers": 10**12},
        {"layers": -1},
        {"prox": "conv", "width": 10**6},
        {"prox": "os.system"},
        {"scope": 3},
    ],
)
def test_forged_settings_with_a_true_checksum(path, change):
    settings, arrays = container.unpack("model", path.read_bytes())
    path.write_bytes(container.pack("model", settings | change, arrays))
    with pytest.raises(FileError, match="damaged"):
        pj.load(path)


def test_nan_parameters_are_refused(path):
    net = pj.Unrolled(2)
    pj.save(path, net.with_parameters({"tau": jnp.full(2, jnp.nan)}))
    with pytest.raises(FileError, match="NaN"):
        pj.load(path)
