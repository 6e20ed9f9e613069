"""Read a TOML file as people type it. Slips with one clear meaning are corrected."""

import re
import tomllib
from pathlib import Path
from typing import Any

from hpcda.errors import InputError
from hpcda.io.text import read_text

_LIMIT = 1 << 20
#: The most dotted parts in the name of a key or a table.
DEEPEST = 32
_PARTS = re.compile(
    r"""(?P<kept>\#[^\n]*|"{3}(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|'[^'\n]*')
    |"(?P<basic>(?:\\[^\n]|[^"\\\n])*)"(?=[^\S\n]*(?:[\]},=.\#\n]|$))
    |["“”„«][ \xa0]?(?P<double>[^"“”»\n]*?)\xa0?["“”»]
    |['‘’‚](?P<single>[^'‘’\n]*)['‘’]
    |(?P<bare>[^\#"'“”„«‘’‚]+)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r'\\(?:[btnfr"\\]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\xa0\u2009\u202f\u3000", " ") | dict.fromkeys("−–", "-") | {"\u200b": ""}
)
_MENDS = [
    (r"(?m)^```\w*$", ""),  # pasted from a page
    (r"(?i)(?<=[=\[,])(\s*)(true|false)(?=[ \t]*(?:[\]},\n]|$))", lambda m: m[0].lower()),
    (r"([=\[,]\s*[+-]?)\.(?=\d)", r"\g<1>0."),
    (r"([=\[,]\s*[+-]?\d+)\.(?![\d\w])", r"\1.0"),
]
_DECIMAL_COMMA = re.compile(r"(=[ \t]*[+-]?\d+),(\d+(?:[eE][+-]?\d+)?[ \t]*(?:[,}\n]|$))")
_THOUSANDS = re.compile(r"=\s*([+-]?[1-9]\d{0,2}),(\d{3})(?![\deE])")


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, or an error that gives the line and the remedy."""
    text = read_text(path, _LIMIT)
    _require_shallow(path, text)
    try:
        return tomllib.loads(_PARTS.sub(_mend, text))
    except tomllib.TOMLDecodeError as error:
        cause, _, place = str(error).partition(" (at ")
        lines = text.rstrip().split("\n")
        found = re.match(r"line (\d+)", place)
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()[:200]
        raise InputError(
            f"{path}, line {number}: cannot read `{line}`. {_remedy(line, cause)}"
        ) from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path} nests too deeply or has an endless number. Simplify it."
        ) from None


def _require_shallow(path: Path, text: str) -> None:
    """Refuse a name of very many dotted parts, which takes the parser minutes."""
    for number, line in enumerate(text.split("\n"), 1):
        if line.count(".") > DEEPEST:
            bare = _PARTS.sub(lambda part: part["bare"] or "x", line)
            if any(name.count(".") > DEEPEST for name in re.split("[=,]", bare)):
                raise InputError(
                    f"{path}, line {number}: a name has more than {DEEPEST} dotted parts. Write "
                    "it as section.key."
                )


def _mend(part: re.Match[str]) -> str:
    if (text := part["bare"]) is not None:
        text = text.translate(_LOOKALIKES)
        for pattern, replacement in _MENDS:
            text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
        return _DECIMAL_COMMA.sub(
            lambda m: m[0] if _THOUSANDS.match(m[0]) else f"{m[1]}.{m[2]}", text
        )
    if part["kept"] is not None:
        return part[0]
    text = part[part.lastgroup or 0]
    if part["basic"] is not None and not _is_windows_path(text):
        return part[0]
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _is_windows_path(text: str) -> bool:
    """Whether the backslashes separate folders, though TOML would read some as escapes."""
    if "\\" in _ESCAPE.sub("", text):
        return True
    controls = re.search(r"\\[btnfr]", text.replace("\\\\", ""))
    return bool(controls and re.search(r"\.[\w*]{1,5}$", text) and '\\"' not in text)


def _remedy(line: str, cause: str) -> str:
    key, equals, value = (word.strip() for word in line.partition("#")[0].partition("="))
    if found := _THOUSANDS.search(line):
        whole, rest = found.groups()
        return (
            f"The comma could mark decimals or thousands: write {whole}.{rest} or {whole}{rest}, "
            "with no separators."
        )
    if re.search("overwrite|twice|[Dd]uplicate|redefine", cause):
        if line.startswith("["):
            return "This table is given twice. Join the two; only [[observations]] may repeat."
        return "This key is given twice. Keep one."
    if line.startswith((";", "//", "!", "%")):
        return "Start a comment with #."
    if not equals and not line.startswith(("[", '"', "]")):
        return "Write settings as key = value, and start a comment with #."
    if re.fullmatch(r"[+-]?\d[\d\s.,'’]*(\s*[^\W\d_]*|\s*%)", value):
        return "Write a number with a decimal point and no unit, separators or leading zeros."
    if equals and not value:
        return "Give the key a value, or remove the line."
    if value.lower() in ("yes", "no", "on", "off"):
        return "Write true or false."
    if equals and not re.search(r"""["'\[{]""", value):
        return f'Put text in quotes: {key} = "{value}".'
    return f"{cause}. Check the quotes, commas and brackets on this line and the one before."
