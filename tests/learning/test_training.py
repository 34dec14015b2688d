import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import palmjax as pj
from palmjax.learning.datasets.examples import as_examples
from tests.helpers import normal, relative_error

# One optimiser and one shape for most tests, so that they share a compilation.
ADAM = optax.inject_hyperparams(optax.adam)(optax.linear_schedule(0.05, 0.0, 40))
NET = pj.Unrolled(4, frozen="gamma")


def problem(m=16, n=32, count=400, dtype=np.float32):
    rng = np.random.default_rng(0)
    return normal(rng, (m, n), dtype), normal(rng, (count, n), dtype) * (rng.random((count, n)) < 0.1)


def train(signals, **options):
    defaults = {"steps": 40, "optimizer": ADAM, "batch_size": 20}
    return pj.train(options.pop("net", NET), problem()[0], signals, **defaults | options)


def same_weights(a, b):
    return all(map(np.array_equal, jax.tree.leaves(a), jax.tree.leaves(b)))


def kill_at(last):
    def progress(step, _):
        if step == last:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize(("m", "n", "scale", "dtype"), [(16, 32, 1e3, np.float32), (30, 50, 1, np.complex64)])
def test_defaults_train_at_any_size_and_scale(m, n, scale, dtype):
    A, signals = problem(m, n, dtype=dtype)
    signals, unseen = np.split(scale * signals, [350])
    start = pj.Unrolled(4, prox="threshold" if scale == 1 else None)
    net, history = pj.train(start, A, signals, steps=100)
    before, after = (
        relative_error(jax.vmap(each, (None, 0))(A, unseen @ A.T), unseen) for each in (start, net)
    )
    assert after < 0.8 * before
    assert history.best_loss < history.validation[0]
    with pytest.raises(ValueError, match=f"trained for operators with a ratio of {100 * m // n} %"):
        net(A[:4], np.ones(4))


def test_frozen_parts_stay_and_the_history_plots(capsys):
    net, history = train(problem()[1], progress=True)
    assert np.array_equal(net.gamma, NET.gamma)
    assert not np.allclose(net.tau, NET.tau)
    assert history.checked.tolist() == [0, 10, 20, 30, 40]
    assert "40/40" in capsys.readouterr().err
    np.testing.assert_array_equal(history.plot().axes[1].lines[1].get_ydata(), net.tau)


@pytest.mark.parametrize("batched", [False, True])
def test_killed_and_resumed_equals_unbroken(tmp_path, batched):
    signals = problem()[1]
    signals = list(signals[:160].reshape(8, 20, -1)) if batched else signals
    checkpoint, steps = pj.Checkpoint(tmp_path / "run"), []
    whole, history = train(signals, snr=30)
    with pytest.raises(KeyboardInterrupt):
        train(signals, snr=30, checkpoint=checkpoint, progress=kill_at(27))
    net, resumed = train(signals, snr=30, checkpoint=checkpoint, progress=lambda step, _: steps.append(step))
    assert steps[0] == 21
    assert same_weights(net, whole)
    np.testing.assert_array_equal(resumed.loss, history.loss)


def test_a_run_resumes_though_another_processor_rounds_its_data_otherwise(tmp_path):
    signals, checkpoint, steps = problem()[1], pj.Checkpoint(tmp_path / "run"), []
    with pytest.raises(KeyboardInterrupt):
        train(signals, checkpoint=checkpoint, progress=kill_at(27))
    train(signals * (1 + 2e-7), checkpoint=checkpoint, progress=lambda step, _: steps.append(step))
    assert steps[0] == 21


def test_a_refused_resume_names_what_changed(tmp_path):
    (A, signals), checkpoint = problem(), pj.Checkpoint(tmp_path / "run")
    first = {"net": NET, "A": A, "signals": signals, "optimizer": ADAM, "batch_size": 20}
    pj.train(**first, steps=10, checkpoint=checkpoint)
    for change, cause in [
        ({"seed": 1}, "seed= was 0 and is now 1"),
        ({"snr": 20}, "snr= was None and is now 20"),
        ({"net": pj.Unrolled(5, frozen="gamma")}, "layers was 4 and is now 5"),
        ({"net": pj.Unrolled(4, frozen="gamma", gamma=0.5)}, "another starting network"),
        ({"signals": 2 * signals}, "another set of signals"),
        ({"A": A[:, ::-1]}, "another operator"),
        ({"optimizer": optax.sgd(0.1)}, "another optimiser"),
        ({"loss": lambda estimate, truth: abs(estimate - truth).mean()}, "another loss;"),
    ]:
        with pytest.raises(pj.files.FileError, match=cause):
            pj.train(**first | change, steps=20, checkpoint=checkpoint)


def test_a_checkpoint_loads_as_its_best_network(tmp_path):
    checkpoint = pj.Checkpoint(tmp_path / "run.checkpoint")
    net, _ = train(problem()[1], checkpoint=checkpoint)
    loaded = pj.load(checkpoint.path)
    assert same_weights(loaded, net)
    assert jax.tree.structure(loaded) == jax.tree.structure(net)


@pytest.mark.parametrize(
    ("form", "place"),
    [
        (lambda x: x, r"signals\[317\] holds NaN .* \(5,\)"),
        (list, r"signals\[317\] holds NaN .* \(5,\)"),
        (lambda x: list(x.reshape(100, 4, 32)), r"signals\[79\]\[1\] holds NaN"),
        (lambda x: iter(x.reshape(20, 20, 32)), r"signals\[15\]\[17\] holds NaN"),
    ],
)
def test_a_bad_example_is_refused_with_its_place(form, place):
    signals = problem()[1]
    signals[317, 5] = np.nan
    with pytest.raises(ValueError, match=place):
        train(form(signals))


def test_nan_late_in_a_stream_is_named_and_skipped_and_endless_nan_stops():
    signals = problem()[1]
    bad = np.full((20, 32), np.nan, np.float32)
    stream = itertools.chain([signals[40:60]] * 64, [bad], [signals[60:80]], itertools.repeat(bad))
    with pytest.warns(pj.TrainingWarning) as warned:
        _, history = train(stream, validation=signals[:40], steps=500)
    assert str(warned[0].message).startswith("signals[64][0] holds NaN")
    assert "stopped at step 116" in str(warned[-1].message)
    assert np.flatnonzero(np.isnan(history.loss)).tolist() == [64, *range(66, 116)]
    assert history.best_loss < history.validation[0] - 1


def test_pictures_of_any_size_give_patches_and_whole_ones_are_held_out():
    pictures = [100 * k + np.arange((4 + k) * 5, dtype=np.float32).reshape(-1, 5) for k in range(10)]
    stream, (held,) = as_examples(pictures, None, (4, 3), 8, seed=0)
    patches = np.concatenate(list(itertools.islice(stream(0), 30)))
    assert (patches - patches[:, :1, :1] == pictures[0][:4, :3]).all()
    assert len(set(patches[:, 0, 0])) > 50
    assert set(patches.ravel() // 100) == set(range(10)) - set(np.ravel(held) // 100)
    np.testing.assert_array_equal(next(stream(7)), patches[56:64])
    with pytest.raises(ValueError, match=r"signals\[10\] has shape \(3, 9\)"):
        as_examples([*pictures, np.ones((3, 9))], None, (4, 3), 8, seed=0)


def test_a_learning_rate_far_too_high_returns_the_start():
    with pytest.warns(pj.TrainingWarning, match="lower"):
        net, _ = train(problem()[1], optimizer=optax.adam(1e3))
    assert same_weights(net, NET)


def test_own_prox_learns_its_floats_only():
    def soft(weight, power, v, t):
        return jnp.sign(v) * jnp.maximum(jnp.abs(v) - weight**power * t, 0)

    start = pj.Unrolled(4, prox=Partial(soft, jnp.array(4.0), jnp.array(1)), frozen=["beta", "tau", "gamma"])
    net, _ = train(problem()[1], net=start)
    weight, power = net.prox.function.args
    assert weight < 3.5
    assert power == 1


def test_a_users_operator_is_traced_again_when_its_code_changes():
    rows = {"used": slice(0, 16)}

    class Some(pj.ops.Operator):
        def apply(self, x):
            return x[rows["used"]]

        def adjoint(self, y):
            return jnp.zeros(32, y.dtype).at[rows["used"]].set(y)

    signals, net = np.where(np.arange(32) < 16, problem()[1], 0), pj.Unrolled(1, beta=100.0)
    options = {"steps": 1, "optimizer": ADAM, "batch_size": 20}
    first = pj.train(net, Some((32,), (16,)), signals, **options)[1].validation[0]
    rows["used"] = slice(16, 32)
    second = pj.train(net, Some((32,), (16,)), signals[:, ::-1], **options)[1].validation[0]
    assert second == pytest.approx(first, abs=0.01)
    assert first < -5


def test_validation_examples_are_never_trained_on(tmp_path):
    np.save(tmp_path / "x.npy", np.arange(50, dtype=np.float32)[:, None])
    array = np.load(tmp_path / "x.npy", mmap_mode="r")
    for signals in (array, list(array.reshape(10, 5, 1))):
        stream, (held,) = as_examples(signals, None, (1,), 5, seed=0)
        seen = set(np.ravel(list(itertools.islice(stream(0), 30))))
        assert seen == set(range(50)) - set(np.ravel(held).tolist())


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"signals": np.ones((32, 100))}, ValueError, r"shape \(examples, 32\).*transpose"),
        ({"signals": np.ones((1, 32))}, ValueError, "two examples"),
        ({"signals": np.full((9, 32), np.nan)}, ValueError, r"signals\[0\] holds NaN"),
        ({"signals": iter(problem()[1][:160].reshape(8, 20, -1))}, ValueError, "ran out"),
        ({"signals": "photos/"}, TypeError, "array or an iterable"),
        ({"optimizer": optax.adam}, TypeError, "Optax transformation"),
        ({"net": pj.Unrolled(2, frozen=["beta", "tau", "gamma"])}, ValueError, "nothing to learn"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        train(**{"signals": problem()[1]} | change)
