"""The file case of ``hpcda bench``, on one rank and on two. It needs 4 GB of temporary space."""

from hpcda.bench.files import measure
from hpcda.bench.tables import markdown

if __name__ == "__main__":
    print(markdown(list(measure(quick=False, ranks=(1, 2)))))
