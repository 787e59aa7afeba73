"""The size of this processor's cache. It is read and never timed, so that results repeat."""

from functools import cache
from pathlib import Path

_CACHES = Path("/sys/devices/system/cpu/cpu0/cache")
_USUAL_BYTES = 2**20  # where the system does not say


@cache
def second_cache_bytes(folder: Path = _CACHES) -> int:
    try:
        for index in folder.glob("index*"):
            if (index / "level").read_text().strip() == "2":
                return 1024 * int((index / "size").read_text().strip().removesuffix("K"))
    except (OSError, ValueError):
        pass
    return _USUAL_BYTES
