"""Fonts for letters that Matplotlib's own font lacks, such as Chinese ones."""

import functools
from contextlib import suppress

from matplotlib import font_manager

from hpcda.errors import log

_DEFAULT = "DejaVu Sans"
#: The default font, and then each font that some letter of a name has needed.
families = [_DEFAULT]


def drawable(text: str) -> str:
    """``text``, with its code point in place of each letter that no installed font can draw."""
    lacking = "".join(dict.fromkeys(letter for letter in text if not _has_font(letter)))
    if lacking:
        _warn(lacking)
    return "".join(f"[U+{ord(letter):04X}]" if letter in lacking else letter for letter in text)


@functools.cache
def _has_font(letter: str) -> bool:
    """Whether some font draws ``letter``. That font is added to ``families``."""
    if letter.isascii() or _draws(font_manager.findfont(_DEFAULT), letter):
        return True
    for entry in _installed():
        if _draws(entry.fname, letter):
            if entry.name not in families:
                families.append(entry.name)
            return True
    return False


def _draws(path: str, letter: str) -> bool:
    try:
        return bool(font_manager.get_font(path).get_char_index(ord(letter)))
    except (OSError, RuntimeError):
        return False


@functools.cache
def _installed() -> list[font_manager.FontEntry]:
    """The system's upright fonts, those installed since Matplotlib made its list included."""
    manager, system = font_manager.fontManager, set(font_manager.findSystemFonts())
    for path in sorted(system - {entry.fname for entry in manager.ttflist}):
        with suppress(OSError, RuntimeError, NotImplementedError):
            manager.addfont(path)
    upright = [e for e in manager.ttflist if e.fname in system and e.style == "normal"]
    return sorted(upright, key=lambda entry: ("Sans" not in entry.name, entry.name))


@functools.cache
def _warn(letters: str) -> None:
    log.warning(
        "no installed font has the letters %s, so the figures show their code points. Install a "
        "font that has them, such as Noto Sans, and make the report again.",
        letters,
    )
