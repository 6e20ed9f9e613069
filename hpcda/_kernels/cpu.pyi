def best() -> int:
    """The widest instruction set that this processor runs, as an index into ``dispatch.NAMES``."""
