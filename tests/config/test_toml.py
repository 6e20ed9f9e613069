import contextlib
import tomllib

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from hpcda.config.toml import read_toml
from hpcda.errors import InputError


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("toml") / "case.toml"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_toml(path)

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(read, encoding):
    assert read('# é\r\nfile = "été.csv"\r\n', encoding) == {"file": "été.csv"}


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("“pi”", "pi"),
        ("[„t“, ‘z’]", ["t", "z"]),
        ('"it’s “so”"', "it’s “so”"),
        ("True # or FALSE", True),
        ("0,5", 0.5),
        ("0,125", 0.125),
        ("{ b = 1,5, c = 2 }", {"b": 1.5, "c": 2}),
        ("[1,5]", [1, 5]),
        (".5", 0.5),
        ("5.", 5.0),
        ("\xa0−3", -3),
        (r'"C:\Users\me\obs.csv"', r"C:\Users\me\obs.csv"),
        (r'"data\new.csv"', r"data\new.csv"),
        (r'"data\\new.csv"', r"data\new.csv"),
        (r'"one\ntwo"', "one\ntwo"),
        ('"True, 0,5"', "True, 0,5"),
    ],
)
def test_what_has_one_meaning_is_read(read, typed, meant):
    assert read(f"a = {typed}\n") == {"a": meant}


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("radius = 5,000", "write 5.000 or 5000"),
        ("radius = 800 km", "no unit"),
        ("method = letkf", 'method = "letkf"'),
        ("withheld = yes", "true or false"),
        ("seed = 2", "given twice"),
        ("radius: 5", "key = value"),
        ("; remark", "comment with #"),
        ("a = [1, 2", "brackets"),
    ],
)
def test_the_rest_is_explained(read, line, remedy):
    with pytest.raises(InputError, match=f"case.toml, line 2: .*{remedy}"):
        read(f"seed = 1\n{line}\n")


@given(st.dictionaries(st.text(), st.text() | st.lists(st.floats(allow_nan=False) | st.booleans())))
def test_valid_toml_is_never_changed(read, table):
    text = tomli_w.dumps(table)
    assert read(text) == tomllib.loads(text.replace("\ufeff", ""))


@given(st.text(st.sampled_from("a1 =[]{},.\"'“\\#\n")))
def test_garbage_gives_a_table_or_a_message(read, text):
    with contextlib.suppress(InputError):
        assert isinstance(read(text), dict)
