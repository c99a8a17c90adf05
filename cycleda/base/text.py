"""Text as people and their programs save it, and text that is safe to open in a spreadsheet."""

import codecs
import re
import unicodedata

from cycleda.base.errors import InputError, warn

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Which of four successive bytes are zero in mostly-ASCII text that has no mark.
_ZERO_BYTES = {
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
}
_WESTERN_SIGNS = "°ºªµ²³·±§©®€£«»…\u00a0\u2013\u2014\u2018\u2019\u201c\u201d"
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def detect_encoding(data: bytes) -> str | None:
    """Return the Unicode encoding that a byte-order mark or the pattern of zero bytes shows, or else None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    lanes = [data[start:400:4] for start in range(4)]
    first, second, third, fourth = (2 * lane.count(0) > len(lane) for lane in lanes)
    return _ZERO_BYTES.get((first, second, third, fourth))


def decode(data: bytes, name: str, encoding: str | None = None, settable: bool = True) -> str:
    """Decode a file's bytes to text with plain newlines, composed accents and no byte-order mark.

    Unicode is recognised. Other text is read as Windows-1252 if it looks Western European, and otherwise needs
    `encoding`, because code pages cannot be told apart with certainty.

    Args:
        data: The whole file.
        name: The file's name, for messages.
        encoding: The encoding to use unless the bytes themselves show a Unicode one.
        settable: Whether the user has an `encoding` setting, which messages may then recommend.

    Raises:
        InputError: The encoding is unknown, or the bytes are not valid in it.
    """
    chosen = detect_encoding(data) or encoding
    try:
        return normalise_text(data.decode(chosen or "utf-8"))
    except LookupError:
        raise InputError(f"{name}: '{encoding}' is not a text encoding. Use a name such as utf-8 or cp1252.") from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
    line = normalise_text(data[:start].decode(chosen or "utf-8", "replace")).count("\n") + 1
    if chosen is None and _looks_western(data):
        text = data.decode("cp1252")
        if re.search("[À-ÿ]", text):
            message = f"{name}: line {line} is not UTF-8, so it was read as Windows-1252. If not so, "
            message += "set 'encoding'." if settable else "save it as UTF-8."
            warn(message)
        return normalise_text(text)
    raise InputError(
        f"{name}: line {line} is not valid {(chosen or 'utf-8').upper()}. "
        + "Save the file as UTF-8"
        + (", or set 'encoding' to its code page, such as cp1251 or gbk." if settable else ".")
    )


def normalise_text(text: str) -> str:
    """Remove the differences between systems: the mark, line ends, DOS's end-of-file sign and split accents."""
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def _looks_western(data: bytes) -> bool:
    """Accented letters come singly or in pairs. Other scripts, and UTF-8 with a stray byte, do not look so."""
    for run in set(re.findall(rb"[\x80-\xff]+", data)):
        signs = run.decode("cp1252", "replace")
        is_utf8 = "\ufffd" not in run.decode("utf-8", "replace")
        if is_utf8 or len(run) > 2 or not all("À" <= sign <= "ÿ" or sign in _WESTERN_SIGNS for sign in signs):
            return False
    return True


def neutralise_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Do not apply it to numbers."""
    return f"'{text}" if _FORMULA.match(text) else text


def restore_cell(text: str) -> str:
    """Undo `neutralise_cell`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
