"""What a file's header says of its size. Both decoders would take a file that is cut short for a shorter one."""

import re
import struct
from collections.abc import Callable
from typing import BinaryIO, NamedTuple

Read = Callable[[int, int], bytes]  # (position, count)

_MAX_CHUNKS = 4096  # before the audio
_MP3_DECODER_DELAY = 529  # samples
_LONGEST_OGG_PAGE = 27 + 255 + 255 * 255
_ASF_FILE_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")


class Header(NamedTuple):
    kind: str = ""  # the format, where that matters to the choice of decoder
    end: int = 0  # the byte at which the audio should end; 0 if the header does not tell
    is_open_ended: bool = False  # its writer left a placeholder for the size, so the audio runs to the file's end
    seconds: float = 0.0  # the least that it should last, for a format that states no size


def _sized(start: int, size: int, kind: str = "") -> Header:
    """Writers that stream cannot know the size. They put 0, or nearly the largest number that fits."""
    if size == 0 or 0x7F000000 <= size <= 0x80000040 or 0xFFFF0000 <= size <= 0xFFFFFFFF or size >= 1 << 62:
        return Header(kind, is_open_ended=True)
    return Header(kind, start + size)


def _find_chunk(read: Read, name: bytes, position: int, layout: str, align: int, own: int = 0) -> tuple[int, int]:
    """(start, size) of a chunk's content. `own` is the part of a stated size that counts the chunk's header."""
    width = struct.calcsize(layout)
    for _ in range(_MAX_CHUNKS):
        found, size = struct.unpack(layout, read(position, width))
        size = max(size - own, 0)
        if found.startswith(name):
            return position + width, size
        position += width + size + -size % align
    raise struct.error


def _riff(read: Read, head: bytes, length: int) -> Header:
    order = ">" if head.startswith(b"RIFX") else "<"
    (total,) = struct.unpack_from(order + "I", head, 4)
    if head[8:12] != b"WAVE":
        return Header(end=_sized(8, total).end if head[8:12] == b"AVI " else 0)
    start, size = _find_chunk(read, b"data", 12, order + "4sI", 2)
    if head[12:16] == b"ds64":  # RF64 keeps its sizes here
        (size,) = struct.unpack_from("<Q", head, 28)
        return Header("wav", start + size) if 0 < size < 1 << 62 else Header("wav", is_open_ended=True)
    if size == 0 and 8 + total == length and read(start, 4) in (b"", b"LIST", b"id3 "):
        return Header("wav", start)  # truly empty, but for tags
    return _sized(start, size, "wav")


def _wave64(read: Read, head: bytes, length: int) -> Header:
    return _sized(*_find_chunk(read, b"data", 40, "<16sQ", 8, own=24), "w64")


def _aiff(read: Read, head: bytes, length: int) -> Header:
    return _sized(*_find_chunk(read, b"BODY" if head[8:12] in (b"8SVX", b"16SV") else b"SSND", 12, ">4sI", 2))


def _caf(read: Read, head: bytes, length: int) -> Header:
    return _sized(*_find_chunk(read, b"data", 8, ">4sQ", 1))


def _au(read: Read, head: bytes, length: int) -> Header:
    return _sized(*struct.unpack_from(">II" if head.startswith(b".snd") else "<II", head, 4))


def _voc(read: Read, head: bytes, length: int) -> Header:
    (position,) = struct.unpack_from("<H", head, 20)
    while (block := read(position, 4))[:1] not in (b"", b"\0"):
        position += 4 + int.from_bytes(block[1:], "little")
    return Header("voc", position)


def _sphere(read: Read, head: bytes, length: int) -> Header:
    start = int(head[8:16])
    text = read(0, min(start, 1 << 16))
    fields = dict(re.findall(rb"(\w+) -\w+ (\S+)", text))
    if b"embedded" in fields.get(b"sample_coding", b"") or b"sample_count" not in fields:  # compressed, or streamed
        return Header()
    count, channels, width = (
        int(fields.get(name, 1)) for name in (b"sample_count", b"channel_count", b"sample_n_bytes")
    )
    if start + count * width == length:  # some writers count the samples of all channels
        channels = 1
    return _sized(start, count * channels * width, "sphere")


def _mp4(read: Read, head: bytes, length: int) -> Header:
    position = end = 0
    while len(box := read(position, 16)) >= 8:
        size, name = struct.unpack_from(">I4s", box)
        if size == 1:
            (size,) = struct.unpack_from(">Q", box, 8)
        if size < 8 or (name == b"ftyp" and end):  # the box runs to the file's end, or another file begins
            break
        position += size
        if name in (b"mdat", b"moov", b"moof"):
            end = position
    return Header(end=end)


def _matroska(read: Read, head: bytes, length: int) -> Header:
    position = 0
    for _ in ("the EBML header", "the segment"):
        field = read(position + 4, 8)
        width = 9 - field[0].bit_length()  # leading zeros give the number of bytes
        unknown = (1 << 7 * width) - 1
        if (size := int.from_bytes(field[:width], "big") & unknown) == unknown:
            return Header()
        position += 4 + width + size
    return Header(end=position)


def _asf(read: Read, head: bytes, length: int) -> Header:
    start, _ = _find_chunk(read, _ASF_FILE_PROPERTIES, 30, "<16sQ", 1, own=24)
    size, flags = struct.unpack("<16xQ40xI", read(start, 68))
    return Header(end=0 if flags & 1 else size)  # a broadcast has no size


def _flv(read: Read, head: bytes, length: int) -> Header:
    found = re.search(rb"\x08filesize\0(.{8})", read(0, 4096), re.DOTALL)
    return Header(end=int(struct.unpack(">d", found[1])[0]) if found else 0)


def _ogg(read: Read, head: bytes, length: int) -> Header:
    """Only a page states its size, so look at the last."""
    start = max(length - _LONGEST_OGG_PAGE, 0)
    tail = read(start, length - start)
    if (last := tail.rfind(b"OggS\0")) < 0:
        return Header("ogg")
    page = tail[last:].ljust(27, b"\0")
    return Header("ogg", start + last + 27 + page[26] + sum(page[27 : 27 + page[26]]))


def _flac(read: Read, head: bytes, length: int) -> Header:
    return Header("flac")  # it counts samples, which the decoders check


def mp3_rate(head: bytes) -> int:
    """The rate that a frame's header states, or 0. MPEG-2 halves the rates of MPEG-1, and MPEG-2.5 quarters them."""
    divisor = (4, 0, 2, 1)[head[1] >> 3 & 3]
    return divisor and (44100, 48000, 32000, 0)[head[2] >> 2 & 3] // divisor


def _mp3(read: Read, head: bytes, length: int) -> Header:
    """A first frame marked Xing, Info or VBRI counts the frames. Its count of bytes may include tags since removed."""
    if not (rate := mp3_rate(head)):
        return Header()
    trimmed = 3 * 1152  # at most: the decoder's delay, and frames that some writers count and others do not
    if found := re.search(rb"(?:Xing|Info)\0\0\0(.)", head[:44], re.DOTALL):
        flags, fields = found[1][0], read(found.end(), 160)
        frames = int.from_bytes(fields[:4], "big") if flags & 1 else 0
        lame = fields[sum(size for bit, size in enumerate((4, 4, 100, 4)) if flags >> bit & 1) :]
        if lame.startswith((b"LAME", b"Lav")):  # these state what they added at each end, in 12 bits each
            delay, padding = divmod(int.from_bytes(lame[21:24], "big"), 1 << 12)
            trimmed = delay + max(padding, _MP3_DECODER_DELAY)
    else:
        frames = int.from_bytes(head[50:54], "big") if head[36:40] == b"VBRI" else 0
    return Header("mp3", seconds=max(frames * (1152 if rate >= 32000 else 576) - trimmed, 0) / rate)


def _wavpack(read: Read, head: bytes, length: int) -> Header:
    position = latest = 0
    while (block := read(position, 24)).startswith(b"wvpk"):
        size, first_sample, samples = struct.unpack_from("<I8xII", block, 4)
        if samples and first_sample < latest:  # another file begins
            break
        position, latest = position + 8 + size, max(latest, first_sample)
    return Header("wv", position)


def _transport_stream(read: Read, head: bytes, length: int) -> Header:
    """It states no size, but each packet of 188 bytes starts with "G", which tells it from padding."""
    if read(0, 4 * 188)[::188] != b"GGGG":
        return Header()
    first = max(length // 188 - 8192, 0)
    marks = read(first * 188, length - first * 188)[::188]
    return Header("ts", min((first + marks.rindex(b"G") + 1) * 188, length))


_READERS = {
    rb"RIF[FX]|RF64|BW64": _riff,
    rb"fLaC": _flac,
    rb"\xff[\xe0-\xff]": _mp3,
    rb"OggS": _ogg,
    rb"....(ftyp|moov|mdat|wide|free)": _mp4,
    rb"NIST_1A": _sphere,
    rb"FORM": _aiff,
    rb"riff": _wave64,
    rb"caff": _caf,
    rb"\.snd|dns\.": _au,
    rb"Creative Voice": _voc,
    rb"\x1a\x45\xdf\xa3": _matroska,
    rb"\x30\x26\xb2\x75": _asf,
    rb"FLV\x01": _flv,
    rb"wvpk": _wavpack,
    rb"G": _transport_stream,
}


def id3_size(head: bytes) -> int:
    """The bytes of the ID3v2 tag that starts here, or 0. Its size field has seven bits to a byte."""
    if not re.match(rb"ID3[\2-\4]\0.[\0-\x7f]{4}", head, re.DOTALL):
        return 0
    footer = 10 if head[5] & 0x10 else 0
    return 10 + footer + sum(byte << shift for byte, shift in zip(head[6:10], (21, 14, 7, 0)))


def read_header(file: BinaryIO, length: int) -> Header:
    """A header that makes no sense tells nothing, and is left for the decoders to judge."""
    origin = 0

    def read(position: int, count: int) -> bytes:
        file.seek(min(origin + position, length))
        return file.read(count)

    while tag := id3_size(head := read(0, 64)):
        origin += tag
    for magic, reader in _READERS.items():
        if re.match(magic, head, re.DOTALL):
            try:
                header = reader(read, head, length - origin)
            except (struct.error, ValueError, IndexError, OverflowError):
                break
            return header._replace(end=header.end + origin) if header.end and origin else header
    return Header()
