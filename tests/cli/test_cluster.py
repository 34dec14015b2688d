import socket

import jax
import pytest

PLACE = "--coordinator 127.0.0.1:8476"


@pytest.fixture(autouse=True)
def joins(monkeypatch):
    """What JAX is asked to join. It joins nothing."""
    calls = []

    def initialize(*arguments, **options):
        calls.append((*arguments, options["cluster_detection_method"], options["coordinator_bind_address"]))
        raise ValueError("no further")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    names = "jax_enable_preemption_service", "jax_traceback_in_locations_limit"
    before = {name: getattr(jax.config, name) for name in names}
    yield calls
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.mark.parametrize("command", ["reconstruct . -o out", "train . -o net.safetensors"])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (PLACE, "also give --processes and --rank"),
        ("--rank 0", "also give --coordinator and --processes"),
        ("--bind 127.0.0.1:8476", "also give --coordinator"),
        (f"{PLACE} --processes 2 --rank 2", "must be below --processes 2"),
        (f"{PLACE} --processes 0 --rank 0", "--processes"),
        ("--coordinator localhost --processes 2 --rank 1", "not a host and a port"),
        ("--coordinator localhost:99999 --processes 2 --rank 1", "not a host and a port"),
        ("--coordinator http://localhost:8476 --processes 2 --rank 1", "not a host and a port"),
        ("--launcher auto", "--launcher"),
    ],
)
def test_bad_options(palmjax, joins, command, options, cause):
    outcome = palmjax(f"{command} {options}")
    assert cause in outcome.error
    assert (outcome.status, joins) == (2, [])


def test_one_file_is_not_shared_out(palmjax):
    assert "is not a folder" in palmjax(f"reconstruct a.npz -o a.png {PLACE} --processes 2 --rank 1").error


def test_a_port_in_use_is_named(palmjax, joins):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        place = f"127.0.0.1:{taken.getsockname()[1]}"
        outcome = palmjax(f"reconstruct . -o out --coordinator {place} --processes 2 --rank 0")
    assert f"cannot listen at {place}: Address already in use" in outcome.error
    assert not joins


def test_nothing_is_detected_or_opened_wide_unless_asked(palmjax, joins, monkeypatch):
    slurm = {"JOB_ID": 61440, "STEP_NODELIST": "localhost", "NTASKS": 2, "PROCID": 1, "LOCALID": 0}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    palmjax(f"reconstruct . -o out {PLACE} --processes 2 --rank 1")
    palmjax("reconstruct . -o out --launcher slurm")
    palmjax("reconstruct . -o out --launcher slurm --bind 127.0.0.1:9000")
    assert joins == [
        ("127.0.0.1:8476", 2, 1, "deactivate", "127.0.0.1:8476"),
        ("localhost:61440", 2, 1, "deactivate", "localhost:61440"),
        ("localhost:61440", 2, 1, "deactivate", "127.0.0.1:9000"),
    ]
    assert (
        "every interface"
        in palmjax("reconstruct . -o out --coordinator 0.0.0.0:8476 --processes 2 --rank 0").error
    )
