import os

import pytest

from rxd.aside import written_aside


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), written_aside(path) as aside:
        aside.write_text("half")
        raise KeyboardInterrupt
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("report.html", "old")]


def test_a_link_stays_a_link_and_the_mode_is_kept(tmp_path):
    target, link = tmp_path / ("x" * 250), tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    with written_aside(link) as aside:
        aside.write_text("new")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (True, "new", 0o600)


def test_a_pipe_is_written_directly(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with written_aside(pipe) as aside:
        assert aside == pipe


def test_an_error_names_the_file_that_was_asked_for(tmp_path):
    path = tmp_path / "missing" / "report.html"
    with pytest.raises(FileNotFoundError) as caught, written_aside(path) as aside:
        aside.write_text("new")
    assert caught.value.filename == str(path)
