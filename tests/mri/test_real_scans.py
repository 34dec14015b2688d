"""What scanners do to Cartesian data: shifted echoes, uneven noise, folding, and series."""

import numpy as np
import pytest

import palmjax as pj
from tests.helpers import normal, relative_error
from tests.mri.phantoms import SHAPE, coils, fft, grid, phantom, phase, scan

MASK = pj.mri.mask(SHAPE, 0.4, calibration=16)
IMAGE, MAPS = phantom() * phase(), coils()


@pytest.mark.parametrize("mask", [np.ones(SHAPE, bool), MASK, np.roll(MASK, (6, -5), (0, 1))])
def test_an_echo_off_the_centre(mask):
    kspace = np.complex64(mask * np.roll(fft(MAPS * IMAGE), (6, -5), (1, 2)))
    assert relative_error(abs(pj.mri.reconstruct(kspace, axes="cyx")), abs(IMAGE)) < (
        0.005 if mask.all() else 0.05
    )


@pytest.mark.parametrize("axes", ["ecyx", "tcyx", "scyx"])
def test_the_phase_between_echoes_is_kept(axes):
    between = np.exp(1j * (0.7 + 1.5 * grid(SHAPE)[1]))
    kspace = scan(np.stack([MAPS * IMAGE, 0.7 * MAPS * IMAGE * between]), MASK, 0.005)
    first, second = np.asarray(pj.mri.reconstruct(kspace, axes=axes))
    assert np.degrees(abs(np.angle(second * (first * between).conj())))[phantom() > 0.3].mean() < 3


def test_a_stray_zero_is_a_measurement_unless_the_mask_says_otherwise(rng):
    kspace = fft(IMAGE + 0.2 * normal(rng, SHAPE, complex))
    kspace[3, 4] = 0
    assert relative_error(fft(pj.mri.reconstruct(kspace)), kspace) < 1e-5
    assert abs(fft(pj.mri.reconstruct(kspace, mask=kspace != 0))[3, 4]) > 1e-3


def test_whitening_from_a_noise_scan_its_covariance_or_the_data(rng):
    shape = (64, 64)
    image, maps, mask = phantom(shape), coils(4, shape), pj.mri.mask(shape, 0.6, "lines")
    mixing = np.diag([1, 0.05, 0.1, 0.6]) @ (np.eye(4) + 0.5j * np.roll(np.eye(4), 1, 0))
    kspace = np.complex64(
        mask * (fft(maps * image) + np.tensordot(mixing, normal(rng, maps.shape, complex), 1))
    )

    def error(noise):
        return relative_error(abs(pj.mri.reconstruct(kspace, axes="cyx", noise=noise)), image)

    exact = error(mixing @ mixing.conj().T)
    assert exact < 0.6 * error("white")
    assert error((mixing @ normal(rng, (4, 500), complex)).T) < 1.05 * exact
    assert error(None) < 1.15 * exact


def test_compression_loses_nothing_of_coils_that_repeat(rng):
    mixing = np.linalg.qr(normal(rng, (9, 4), complex))[0]
    kspace = scan(MAPS * IMAGE, MASK, 0.01)
    many = (np.complex64(np.tensordot(mixing, array, 1)) for array in (kspace, MAPS))
    assert (
        relative_error(
            pj.mri.reconstruct(*many, virtual_coils=4, mu=0.01), pj.mri.reconstruct(kspace, MAPS, mu=0.01)
        )
        < 1e-3
    )


def test_two_sets_of_maps_explain_a_folded_object():
    wide = coils(8, (40, 60)) * phantom((40, 60))
    full, hidden = fft(wide)[:, :, ::2], np.zeros((40, 30), bool)
    hidden[:10:2] = hidden[31::2] = True
    kspace = np.complex64(full * ~hidden)
    with pytest.warns(pj.ModelWarning, match="larger than the field of view.*sets=2") as caught:
        one = pj.mri.coil_maps(kspace, axes="cyx") * pj.mri.reconstruct(kspace, axes="cyx")[None]
    assert len(caught) == 2
    maps = np.asarray(pj.mri.coil_maps(kspace, axes="cyx", sets=2))
    images = np.asarray(pj.mri.reconstruct(kspace, maps))
    assert images.shape == (2, 40, 30)
    assert relative_error(fft((maps * images[:, None]).sum(0)), full) < 0.5 * relative_error(fft(one), full)


@pytest.mark.parametrize("prior", [None, "lowrank"])
def test_frames_whose_centre_is_whole_only_on_average(prior):
    frames = np.stack([IMAGE * (1 + 0.05 * t) for t in range(4)])
    masks = (np.arange(36) % 4 == np.arange(4)[:, None]) | (np.arange(36) == 18)
    kspace = scan(MAPS * frames[:, None], masks[:, None, :, None], 0.003)
    assert relative_error(abs(pj.mri.reconstruct(kspace, axes="tcyx", prior=prior)), abs(frames)) < 0.08
