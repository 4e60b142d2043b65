"""The per-user store of compiled programs. A failure here only ever costs a compile."""

import hashlib
import os
import uuid
from contextlib import suppress
from pathlib import Path

_MAX_BYTES = 2**30
_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path | None:
    """Return where programs are kept, or None if JAXOPF_CACHE is "off" or there is no home."""
    setting = os.environ.get("JAXOPF_CACHE", "")
    if setting.lower() in ("off", "0", "false", "no"):
        return None
    try:
        if setting:
            return Path(setting).expanduser()
        from platformdirs import user_cache_path

        folder = user_cache_path("jaxopf")
    except (RuntimeError, KeyError):
        return None
    return folder if folder.is_absolute() else None  # an unknown home is left as "~"


def _path(description: str) -> Path | None:
    folder = cache_folder()
    return folder and folder / f"{hashlib.sha256(description.encode()).hexdigest()}.program"


def fetch(description: str) -> bytes | None:
    """Return the program with this description, or None if it is missing, damaged or not ours."""
    with suppress(OSError):
        if path := _path(description):
            # An entry is machine code, so one that another user could have written is not trusted.
            if hasattr(os, "getuid") and path.stat().st_uid != os.getuid():
                return None
            stored = path.read_bytes()
            with suppress(OSError):
                path.touch()
            digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            return content if hashlib.sha256(content).digest() == digest else None
    return None


def store(description: str, content: bytes) -> None:
    """Write a program atomically, and drop the least recently used ones if the cache is full."""
    with suppress(OSError):
        if path := _path(description):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            temporary = path.with_name(f"{uuid.uuid4().hex}.program")
            try:
                temporary.touch(mode=0o600)
                temporary.write_bytes(hashlib.sha256(content).digest() + content)
                temporary.replace(path)
            finally:
                temporary.unlink(missing_ok=True)
            _drop_least_recent(path.parent)


def drop(description: str) -> None:
    with suppress(OSError):
        if path := _path(description):
            path.unlink()


def _drop_least_recent(folder: Path) -> None:
    total = 0
    for path in sorted(folder.glob("*.program"), key=lambda p: -p.stat().st_mtime):
        total += path.stat().st_size
        if total > _MAX_BYTES:
            path.unlink()
