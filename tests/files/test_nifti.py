import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from palmjax.files.formats import nifti


@pytest.mark.parametrize("shape", [(4, 3), (4, 3, 2, 5)])
@pytest.mark.parametrize("codes", [(1, 4), (0, 2), (1, 0), (0, 0)])
def test_geometry_passes_from_one_file_to_another(tmp_path, shape, codes):
    rigid = nibabel.affines.from_matvec(
        Rotation.from_rotvec([0.3, -0.2, 1]).as_matrix() * [2, -1.5, 4], [7, 8, 9]
    )
    source = nibabel.Nifti1Image(np.ones(shape, np.int16), None)
    source.header.set_qform(rigid, codes[0])
    source.header.set_sform(rigid + 0.1 * np.eye(4, k=1), codes[1])
    source.header.set_xyzt_units("micron", "msec")
    source.header.set_zooms((2, 1.5, 4, 40)[: len(shape)])
    source.to_filename(tmp_path / "in.nii")
    nifti.write(tmp_path / "out.nii.gz", np.ones(shape), nifti.read_geometry(tmp_path / "in.nii"))
    before, after = (nibabel.load(tmp_path / name) for name in ("in.nii", "out.nii.gz"))
    np.testing.assert_allclose(after.affine, before.affine, atol=1e-5)
    for field in ("qform_code", "sform_code", "xyzt_units"):
        assert after.header[field] == before.header[field]
    assert after.header.get_zooms() == before.header.get_zooms()
    if codes[0]:
        np.testing.assert_allclose(after.get_qform(), before.get_qform(), atol=1e-5)
