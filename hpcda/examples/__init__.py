"""One configuration for each published experiment. Its first line says what it is."""

from pathlib import Path


def examples() -> dict[str, str]:
    """The text of each, by name."""
    folder = Path(__file__).parent
    paths = {p.relative_to(folder).with_suffix("").as_posix(): p for p in folder.rglob("*.toml")}
    return {name: paths[name].read_text(encoding="utf-8") for name in sorted(paths)}
