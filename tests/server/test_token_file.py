import os

import pytest

from pbt_mpi.errors import InputError
from pbt_mpi.server.token_file import published_token


@pytest.mark.parametrize("left_over", [None, "", f"pbt_{'0' * 64}\n"])
def test_the_file_is_private_and_removed(tmp_path, left_over):
    path = tmp_path / "token"
    umask = os.umask(0)
    try:
        if left_over is not None:
            path.write_text(left_over)
        with published_token(path) as token:
            assert path.read_text() == token + "\n" != left_over
            assert path.stat().st_mode & 0o777 == 0o600
    finally:
        os.umask(umask)
    assert list(tmp_path.iterdir()) == []


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "notes").write_text("precious")
    (tmp_path / "link").symlink_to("notes")
    (tmp_path / "dangling").symlink_to("absent")
    os.mkfifo(tmp_path / "pipe")
    before = sorted(tmp_path.iterdir())
    for path in before:
        with pytest.raises(InputError, match=f"{path.name} as the token"), published_token(path):
            pass
    assert sorted(tmp_path.iterdir()) == before
    assert (tmp_path / "link").read_text() == "precious"


def test_a_running_server_keeps_its_token(tmp_path):
    path = tmp_path / "token"
    with published_token(path) as token:
        with pytest.raises(InputError, match="another server"), published_token(path):
            pass
        assert path.read_text().strip() == token
        path.unlink()
        path.write_text("a successor's")
    assert path.exists()
