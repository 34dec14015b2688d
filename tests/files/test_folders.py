from pathlib import Path

import pytest

from palmjax.files import FileError, list_folder


def test_images_are_found_and_the_rest_is_accounted_for():
    for name in ("b.png", "Thumbs.db", "._photo.png", "PHOTO.JPG"):
        Path(name).touch()
    Path("old.png").mkdir()
    images, skipped = list_folder(".")
    assert images == [Path("PHOTO.JPG"), Path("b.png")]
    assert skipped == {
        Path("._photo.png"): "hidden",
        Path("Thumbs.db"): "not an image",
        Path("old.png"): "a folder",
    }


def test_a_folder_without_images_is_an_error():
    Path("photos/2024").mkdir(parents=True)
    with pytest.raises(FileError, match=r"^photos: holds no images .* not searched"):
        list_folder("photos")
    with pytest.raises(FileError, match=r"^absent: cannot be listed as a folder: No such"):
        list_folder("absent")
