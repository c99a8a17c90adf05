"""Writes small PrepBUFR files, with tables that number their entries differently from NCEP's."""

ELEMENTS = {
    "BYTCNT": (63000, "BYTES", 0, 0, 16),
    "BITPAD": (63255, "NONE", 0, 0, 1),
    "SID": (1200, "CCITT IA5", 0, 0, 64),
}
_QUANTITIES = "XOB YOB DHR ELV POB POE TOB TOE QOB QOE ZOB UOB VOB WOE PMO PWO PWE XDR YDR HRDR"
_CODES = "TYP T29 CAT PQM TQM TPC QQM ZQM WQM PMQ PWQ"
ELEMENTS |= {name: (50200 + n, "NUMERIC", 2, -1000000, 24) for n, name in enumerate(_QUANTITIES.split())}
ELEMENTS |= {name: (51200 + n, "CODE TABLE", 0, 0, 10) for n, name in enumerate(_CODES.split())}

HEADER = ["SID", "XOB", "YOB", "DHR", "ELV", "TYP", "T29"]
EVENT = ["TOB", "TQM", "TPC"]
LEVEL = ["CAT", *(name for name in list(ELEMENTS)[2:] if name not in [*HEADER, *EVENT, "CAT"])]
REPORT, VIRTMP = 348200, 21


def codes(names):
    return [ELEMENTS[name][0] for name in names]


SEQUENCES = {
    360002: ("DRP8BIT", [101000, 31001]),
    REPORT: ("REPORT", [*codes(HEADER), 360002, 348201]),
    348201: ("LEVEL", [*codes(LEVEL), 360002, 348202]),
    348202: ("T__EVENT", codes(EVENT)),
    363000 + VIRTMP: ("VIRTMP", []),
}


def message(category, descriptors, reports, data, date=(20, 11, 1, 12, 0, 21), flags=0x80):
    def section(body):
        body += bytes((len(body) + 3) % 2)
        return (len(body) + 3).to_bytes(3) + body

    listed = b"".join(bytes([code // 100000 * 64 + code // 1000 % 100, code % 1000]) for code in descriptors)
    body = section(bytes([0, 0, 7, 0, 0, category, 0, 29, 0, *date]))
    body += section(b"\0" + reports.to_bytes(2) + bytes([flags]) + listed) + section(b"\0" + data)
    return b"BUFR" + (len(body) + 12).to_bytes(3) + b"\3" + body + b"7777"


def tables(sequences=None, elements=None):
    elements, sequences = ELEMENTS | (elements or {}), SEQUENCES | (sequences or {})
    text = chr(0) + chr(len(elements))
    for name, (code, unit, scale, reference, width) in elements.items():
        text += f"{code:06d}{name:64}{unit:24}{scale:<+4d}{reference:<+11d}{width:<3d}"
    text += chr(len(sequences))
    for code, (name, members) in sequences.items():
        text += f"{code:06d}{name:64}{chr(len(members))}" + "".join(f"{member:06d}" for member in members)
    layout = [103000, 31001, 1, 2, 3, 101000, 31001, 300004, 105000, 31001, 300003, 205064, 101000, 31001, 30]
    return message(11, layout, 1, text.encode("latin-1"))


def _bits(names, values):
    bits = ""
    for name in names:
        _, unit, scale, reference, width = ELEMENTS[name]
        if name not in values:
            bits += "1" * width
        elif unit == "CCITT IA5":
            bits += f"{int.from_bytes(values[name].ljust(8).encode()):064b}"
        else:
            bits += f"{round(values[name] * 10**scale) - reference:0{width}b}"
    return bits


def report(*levels, **header):
    """Each level is a dict by mnemonic. Its `events` are (TOB, TQM, TPC), newest first."""
    bits = _bits(HEADER, {"SID": "007", "XOB": 350, "YOB": 50, "DHR": 0, "ELV": 120} | header) + f"{len(levels):08b}"
    for level in levels:
        events = level.get("events", [])
        bits += _bits(LEVEL, {"CAT": 1} | level) + f"{len(events):08b}"
        bits += "".join(_bits(EVENT, dict(zip(EVENT, event, strict=True))) for event in events)
    padding = 8 - len(bits) % 8
    bits += f"{padding:08b}" + "0" * padding
    return (len(bits) // 8 + 2).to_bytes(2) + int(bits, 2).to_bytes(len(bits) // 8)


def data_message(*reports, **options):
    return message(102, [63000, REPORT, 102000, 31001, 206001, 63255], len(reports), b"".join(reports), **options)
