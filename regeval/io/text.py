"""What all readers share: one clear error, text in any encoding, and units of length."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from regeval.errors import InputError, warn

MILLIMETRES = {"mm": 1, "cm": 10, "m": 1000, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "micron": 1e-3}
MILLIMETRES |= {"nm": 1e-6}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises into one error that names the file."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
        lines = str(error).strip().splitlines() or [type(error).__name__]
        cause = lines[-1] if "SimpleITK" in lines[0] else lines[0]
        raise InputError(f"{path}: the file is truncated or damaged ({cause})") from error


def first_bytes(path: Path) -> bytes:
    """Enough for any format's signature."""
    with reading(path), path.open("rb") as stream:
        return stream.read(4096)


def _decoded(path: Path) -> str:
    with reading(path):
        content = path.read_bytes()
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{path}: this is a workbook or an archive; save it as text")
        for mark, encoding in _BYTE_ORDER_MARKS:
            if content.startswith(mark):
                return content.decode(encoding)
        if b"\0" in content:
            # The high byte of a Latin letter is zero.
            high_byte_last = content[1::2].count(0) > content[::2].count(0)
            return content.decode("utf-16-le" if high_byte_last else "utf-16-be")
        try:
            return content.decode("utf-8")
        except UnicodeDecodeError:
            warn(f"{path}: not UTF-8, so it is read as Windows-1252; check any accents")
            return content.decode("cp1252")


def read_text(path: Path) -> str:
    """With every kind of line end as a newline."""
    return _decoded(path).replace("\r\n", "\n").replace("\r", "\n")
