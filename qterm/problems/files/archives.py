"""Compressed files, tar and zip. Members are read into memory, and never written anywhere."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath

from qterm.errors import InputError
from qterm.problems.files.data_file import library_errors
from qterm.support.limits import check_bytes, limit_bytes

COMPRESSORS: dict[bytes, Callable] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
CHUNK_BYTES = 1 << 22
TRUSTED_SAMPLE_BYTES = 1 << 26


def members(data: bytes) -> dict[str, bytes] | None:
    """Return the files that are packed in the data, or None. A compressed file has the name ""."""
    if _is_tar(data):
        return _tar_members(data)
    for magic, opener in COMPRESSORS.items():
        if data.startswith(magic):
            return {"": _decompress(data, opener)}
    return _zip_members(data) if data.startswith((b"PK\3\4", b"PK\5\6")) else None


def _is_tar(data: bytes) -> bool:
    return data.startswith(b"ustar", 257) and b"\0" in data[:257]


def _decompress(data: bytes, opener: Callable) -> bytes:
    """Unpack to the end, where the checksum is, unless the size passes the limit."""
    packed, unpacked = io.BytesIO(data), io.BytesIO()
    with library_errors("compressed file"), opener(packed) as stream:
        while chunk := stream.read(CHUNK_BYTES):
            if not unpacked.tell() and _is_tar(chunk):
                first = tarfile.TarInfo.frombuf(chunk[: tarfile.BLOCKSIZE], "utf-8", "replace")
                check_bytes(first.size, "unpacking it")
            unpacked.write(chunk)
            size = unpacked.tell()
            check_bytes(size, "unpacking just its first part")
            # These formats do not state their size, but the ratio so far foretells it.
            projected = size * len(data) / packed.tell()
            if size >= TRUSTED_SAMPLE_BYTES and projected > 2 * limit_bytes():
                check_bytes(projected, "unpacking it, at the rate so far,")
    return unpacked.getvalue()


def _tar_members(data: bytes) -> dict[str, bytes]:
    with library_errors("tar archive"), tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tar:
        files = [member for member in tar if member.isfile() and _is_wanted(member.name)]
        check_bytes(sum(member.size for member in files), "unpacking it")
        return {m.name: stream.read() for m in files if (stream := tar.extractfile(m))}


def _zip_members(data: bytes) -> dict[str, bytes]:
    with library_errors("zip archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
            raise InputError("it is a spreadsheet or another office document. Save it as CSV.")
        files = [m for m in archive.infolist() if not m.is_dir() and _is_wanted(m.filename)]
        check_bytes(sum(member.file_size for member in files), "unpacking it")
        # Reading no more than the stated size holds a member to its word.
        return {m.filename: archive.open(m).read(m.file_size + 1) for m in files}


def _is_wanted(name: str) -> bool:
    """Return False for a hidden file, as macOS adds to the archives that it makes."""
    return not PurePosixPath(name).name.startswith(".")
