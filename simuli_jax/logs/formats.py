"""Recognises a log's format from what is there."""

from pathlib import Path

from simuli_jax.errors import SimuliError
from simuli_jax.logs import pandaset, synthetic
from simuli_jax.logs.log import Log, ReadOptions

_READERS = (pandaset,)
_HOW_TO_GET_ONE = (
    "Download a PandaSet sequence (see https://pandaset.org) and pass its folder, the one that "
    "holds camera/ and lidar/, as --data; or try --flagfile=demo.flags, which needs no data"
)


def full_name(data: str | Path) -> str:
    """Names the same log from any working folder."""
    return synthetic.NAME if data == synthetic.NAME else str(Path(data).expanduser().resolve())


def read_log(data: str | Path, options: ReadOptions | None = None) -> Log:
    """`data` is a log's folder, or "synthetic" for the built-in street."""
    options = options or ReadOptions()
    if data == synthetic.NAME:
        return synthetic.read(options)
    folder = Path(data).expanduser()
    if not folder.is_dir():
        raise SimuliError(f"{folder}: there is no such folder. {_HOW_TO_GET_ONE}")
    for reader in _READERS:
        if reader.recognises(folder):
            return reader.read(folder, options)
    below = [p.name for p in sorted(folder.iterdir()) if any(r.recognises(p) for r in _READERS)]
    if below:
        raise SimuliError(f"{folder}: is not a log, but holds these: {', '.join(below)}")
    raise SimuliError(f"{folder}: is not a log in a known format. {_HOW_TO_GET_ONE}")
