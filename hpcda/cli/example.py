"""List the bundled configurations, or print one: hpcda example lorenz96 > case.toml"""

import argparse

from hpcda.errors import InputError, suggest
from hpcda.examples import examples


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME")


def execute(arguments: argparse.Namespace) -> None:
    texts = examples()
    if arguments.name is None:
        width = max(map(len, texts)) + 2
        for name, text in texts.items():
            print(f"{name:{width}}{text.splitlines()[0].lstrip('# ')}")
    elif (name := arguments.name.removesuffix(".toml")) in texts:
        print(texts[name], end="")
    else:
        raise InputError(f"there is no example {arguments.name!r}. {suggest(name, texts)}")
