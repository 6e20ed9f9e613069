"""The release number, and the version of the files that a run stores."""

VERSION = "0.1.0"

#: Written into every result and resolved configuration. Raise it only with a migration.
FORMAT_VERSION = 1
