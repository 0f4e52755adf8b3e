from pathlib import Path

import pytest

from dmft import InputError
from dmft._core.atomic import check_writable, write_text, writing
from dmft._core.cache import cache_folder, cached_module, cached_text
from dmft._core.progress import progress
from dmft._core.text import read_text


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DMFT_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", ["café\r\nµ\rend", "a,b,±1°", "“É”", "0,1"])
def test_text_is_the_same_in_any_encoding(tmp_path, text, encoding):
    (tmp_path / "a").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "a", 100).split("\n") == text.splitlines()


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_wide_text_needs_its_mark(tmp_path, encoding):
    (tmp_path / "a").write_bytes("\ufeffcafé".encode(encoding))
    assert read_text(tmp_path / "a", 100) == "café"
    (tmp_path / "a").write_bytes("café".encode(encoding))
    with pytest.raises(InputError, match="without a byte-order mark"):
        read_text(tmp_path / "a", 100)


@pytest.mark.parametrize(
    ("data", "reason"), [(b"a" * 101, "limit of 100 bytes"), (b"\x89PNG\0\0\0", "not a text")]
)
def test_other_files_are_refused(tmp_path, data, reason):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=reason):
        read_text(tmp_path / "a", 100)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    def interrupted():
        with writing(tmp_path / "a.txt") as draft:
            draft.write_text("half")
            raise KeyboardInterrupt

    write_text(tmp_path / "a.txt", "old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_write_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "target.txt", tmp_path / "link.txt"
    target.touch(mode=0o600)
    link.symlink_to(target)
    write_text(link, "new")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (True, "new", 0o600)


@pytest.mark.parametrize(
    ("name", "reason"), [("", "is a folder"), ("no/a", "does not exist"), ("a" * 300, "too long")]
)
def test_an_unusable_path_is_found_beforehand(tmp_path, name, reason):
    with pytest.raises(InputError, match=reason):
        check_writable(tmp_path / name)


def test_cached_text_is_made_again_only_if_damaged(cache):
    assert cached_text("key", lambda: "first\r\n") == "first\r\n"
    assert cached_text("key", lambda: "second") == "first\r\n"
    (entry,) = cache.iterdir()
    entry.write_bytes(entry.read_bytes().replace(b"first", b"wrong"))
    assert cached_text("key", lambda: "third") == "third"


def test_a_generated_module_is_backed_by_its_source(cache):
    source = f"where = {str(cache)!r}\n"
    module = cached_module(source)
    assert (module.where, Path(module.__file__).read_text()) == (str(cache), source)


def test_everything_works_without_a_cache(cache):
    cache.write_text("a file where the folder should be")
    assert cache_folder() == cache
    assert cached_text("key", lambda: "made") == "made"
    module = cached_module(f"where = {str(cache)!r}\n")
    assert (module.where, module.__file__) == (str(cache), f"<{module.__name__}>")


def test_progress_is_silent_off_a_terminal(capsys):
    with progress(2, "working") as bar:
        bar.update(2)
    assert capsys.readouterr() == ("", "")
