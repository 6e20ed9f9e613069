import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcda.errors import InputError
from hpcda.io import text

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("size", [16, 37, 1000])
def test_blocks_are_whole_numbered_lines(tmp_path, encoding, ending, size):
    lines = [f"Zürich €{'x' * (i % 7)}{i}" for i in range(30)]
    (path := tmp_path / "a").write_bytes(ending.join(lines).encode(encoding))

    def all_but_the_last(run):
        return run.rfind(b"\n", 0, -1) + 1

    for cut in (len, all_but_the_last):
        found = []
        for block, content in text.blocks(path, cut, size):
            assert (block.line, block.read()) == (len(found) + 1, content)
            found += content.decode().splitlines()
        assert found == lines


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"x", mtime=0), "gunzip"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        (b"one\ntwo\0", "line 2: holds zero bytes"),
        ("abc".encode("utf-16")[:-1], "cut short"),
    ],
)
def test_what_is_not_text_is_named(tmp_path, content, message):
    (path := tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        text.read_text(path)


def test_limits(tmp_path, monkeypatch):
    (path := tmp_path / "a").write_text("x" * 100 + "\ny\n" * 50)
    with pytest.raises(InputError, match="over the limit"):
        text.read_text(path, 120)
    monkeypatch.setattr(text, "LONGEST_LINE", 32)
    with pytest.raises(InputError, match="line 1: a line or record is longer"):
        list(text.blocks(path, size=8))


@given(st.text(st.sampled_from("a\nĊ\u0a0a\u0d00😀"), min_size=1))
def test_newline_bytes_inside_other_characters_do_not_cut(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "wide").write_text(content, "utf-16")
    assert b"".join(run for _, run in text.blocks(path, size=8)).decode() == content
