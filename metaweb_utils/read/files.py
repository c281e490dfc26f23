"""From a file to the tables, matrices and graphs that it holds, whatever its format."""

import bz2
import csv
import gzip
import io
import lzma
import math
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from charset_normalizer import from_bytes

from metaweb_utils.params import unknown_name
from metaweb_utils.read import formats
from metaweb_utils.read.names import listing
from metaweb_utils.read.reader import MAX_BYTES, Doubt, Reader, TooLarge, check_unpacked, library
from metaweb_utils.read.table import NUMBER, Table

Network = TypeVar("Network")
_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_WIDE, _WESTERN = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"], ["cp1252", "mac_roman"]
# A letter of UTF-8, or a word of another script, which no Western text would hold.
_NOT_WESTERN = re.compile(rb"\xc3[\x80-\xbf]|[\xe2\xe3][\x80-\xbf]{2}|[\x80-\xff]{4}")
_NOT_TEXT = "this is not a text file or any format that we know; save it as CSV"
_XLSX, _XLS = rb"PK\x03\x04.*xl/workbook\w*\.xml", rb"\xd0\xcf\x11\xe0(?!.*W\0o\0r\0d\0D\0o)"
_R = rb"RD[XAB][23]\r?\n[XAB]|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}"
# How other formats begin, each with its reader, or else with its name for a refusal.
_BYTES: dict[bytes, Any] = {
    rb"PK\x03\x04.*xl/workbook\.bin": "a binary Excel (.xlsb) workbook",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis": "an OpenDocument (.ods) file",
    rb"PK\x03\x04.*word/document|\xd0\xcf\x11\xe0": "a Word document",
    rb"\x93NUMPY|PK\x03\x04.{26}[\w ]+\.npy": "a NumPy file (give the array from numpy.load)",
    rb"PK\x03\x04": "a ZIP archive (unpack it first) or a damaged workbook",
    rb".{257}ustar[\0 ][0 ]|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "an archive (unpack it first)",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II[*+]\0|MM\0[*+]": "an image (PNG, JPEG, GIF or TIFF)",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or NetCDF file",
    rb"SQLite format": "an SQLite database or GeoPackage",
    rb".{4}Standard (Jet|ACE) DB": "an Access database, such as an Ecopath model",
    rb"\0\0\x27\x0a|\x03.[\x01-\x0c][\x01-\x1f]": "a shapefile or a dBase table",
    rb"PAR1[\0-\x1f]|ARROW1\0|FEA1\0": "a Parquet, Feather or Arrow file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\$FL[23]@": "an SPSS file",
}
_TEXT: dict[str, Any] = {
    r"(?=<).*?<graphml": formats.read_graphml,
    r"%%?matrixmarket": formats.read_matrix_market,
    r"(.*?\n)?[ \t]*\*vertices[ \t]+\d": formats.read_pajek,
    r"(.{0,2000}?\n)?[ \t]*(?-i:graph)\s*\[\s*[\w#\]]": formats.read_gml,
    r"(?=<).*?<gexf": "a GEXF graph",
    r"(?=<).*?<kml": "a KML map",
    r"<(!doctype html|html|table)": "an HTML page",
    r"<(\?xml|!|\w+ xmlns)": "an XML file other than GraphML",
    r"\{\\rtf": "an RTF document",
    r'\{\s*"|\[\s*[\[{]': "a JSON or GeoJSON file",
    r"(strict\s+)?(di)?graph\b[^\n,;{]*\s*\{": "a Graphviz (DOT) graph",
    r"dl[\s,]+n[rc]?\s*=": "a UCINET (DL) network",
    r"leda\.graph": "a LEDA graph",
    r"ncols\s+\d+\s+nrows": "an ESRI ASCII raster",
    r"version \S+git-lfs": "a Git LFS pointer, not the data itself",
}


def parts_of(
    path: Path, reader: Reader, preview: Callable[[Table, Reader], Any] | None = None
) -> tuple[Mapping[str, Any], bool]:
    """What a file holds, by name, and whether it is a workbook.

    A `preview` may refuse long text from its beginning.
    """
    data = _read_bytes(path)
    if re.match(_XLSX + b"|" + _XLS, data, re.S):
        return named_part(_sheets(data, reader), reader.sheet, "sheet"), True
    if re.match(_R, data):
        return formats.read_r_data(data, reader), False
    found = [kind for mark, kind in _BYTES.items() if re.match(mark, data, re.S)]
    text = "" if found else _decoded(data, reader)
    start = text[:200_000].lstrip()
    found += [kind for mark, kind in _TEXT.items() if re.match(mark, start, re.S | re.I)]
    if found and isinstance(found[0], str):
        raise ValueError(
            f"this is {found[0]}, not a text file of rows and columns or another format that "
            "we read; save the network as CSV, .xlsx or GraphML"
        )
    if found or formats.is_scor(start, path.suffix):
        return (found[0] if found else formats.read_scor)(text), False
    if preview and len(text) > 4 * 2**20:
        try:
            preview(_delimited(text[: text.rfind("\n", 0, 2**20)], None), reader.branch())
        except ValueError as error:  # but a part may be wrong where the whole is not
            if isinstance(error, TooLarge):
                raise TooLarge(f"in its first megabyte alone, {error}") from None
    return {"": _delimited(text, reader.decimal)}, False


def _decoded(data: bytes, reader: Reader) -> str:
    declared = re.match(rb"<\?xml[^>]*encoding=.(?!utf)([\w-]+)", data, re.I)
    encoding = reader.encoding or (declared[1].decode() if declared else _encoding(data, reader))
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        advice = "as UTF-8, or give encoding= (such as 'cp1251', 'shift_jis' or 'gbk')"
        raise ValueError(f"row {line} is not valid {encoding}; save the file {advice}") from None
    if re.search(r"[\x00-\x08]", text[:65536]) or "\0" in text:
        raise ValueError(_NOT_TEXT)
    return re.sub(r"\r\n?", "\n", text).lstrip("\ufeff").replace("\x1a", "")


def _encoding(data: bytes, reader: Reader) -> str:
    wide = data.count(0) > len(data) / 100  # in UTF-16 and UTF-32, each separator has a zero byte
    # Good UTF-8 needs no guess, and the library would take a table of ticks for Western text.
    good = len(data.decode(errors="ignore").encode()) == len(data)
    if not wide and (good or _NOT_WESTERN.search(data)):
        return "UTF-8"
    # A table is not prose, so no reading is too messy to be the best.
    best = from_bytes(data, cp_isolation=_WIDE if wide else _WESTERN, threshold=math.inf).best()
    if best is None:
        raise ValueError(_NOT_TEXT)
    if not wide:
        advice = "If names look wrong, give encoding=."
        reader.note(f"The file is not UTF-8, and was read as {best.encoding}. {advice}")
    return best.encoding


def named_part(parts: Mapping[str, Any], name: str | None, kind: str) -> Mapping[str, Any]:
    """Only the part that the user named, if any."""
    if name is not None and str(name) not in parts:
        raise ValueError(unknown_name(kind, str(name), parts))
    return parts if name is None else {str(name): parts[str(name)]}


def only_network(
    parts: Mapping[str, Any], read: Callable[[Any, Reader], Network], reader: Reader, argument: str
) -> Network:
    """The one part that `read` accepts. The user can pick one of several with `argument`."""
    if len(parts) == 1:
        return read(next(iter(parts.values())), reader)
    found, reasons = [], []
    choose = f"it holds {listing(list(parts), 30)}; choose one with {argument}=."
    for title, part in parts.items():
        try:
            found.append((title, read(part, own := reader.branch()), own.notes))
        except (Doubt, TooLarge) as error:
            raise ValueError(f"{choose} In {title!r}, {error}.") from None
        except ValueError as error:
            reasons.append(f"In {title!r}, {error}.")
        if len(found) > 1:
            raise ValueError(choose)
    if not found:
        raise ValueError(" ".join([choose, *reasons[:2]]))
    title, network, notes = found[0]
    reader.notes[:] = *notes, f"The network is {title!r}; nothing else in the file reads as one."
    # A fault in one cell suggests a second network, and not a table of something else.
    for reason in filter(re.compile(r"row \d+, column").search, reasons):
        reader.alert(f"Left out: {reason}")
    return network


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise ValueError("this is a folder; give one file in it, or use read_webs")
        if not path.is_file():
            raise ValueError(f"there is no such file (the working directory is {Path.cwd()})")
        if (size := path.stat().st_size) > MAX_BYTES:
            raise TooLarge(f"{size / 2**20:,.0f} MB is past the limit of 100 MB; use a subset")
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"the file cannot be read: {error.strerror}") from None
    for mark, method in _COMPRESSED.items():
        if re.match(mark, data):
            with library("this is a damaged compressed file"):
                data = method.open(io.BytesIO(data)).read(MAX_BYTES + 1)
            check_unpacked(len(data))
            break
    return data


def _delimited(text: str, decimal: str | None) -> Table:
    """The cells of delimited text."""
    if text.startswith("```"):  # copied with its Markdown fence
        text = re.sub(r"(?m)^```\w*", "", text)
    declared = re.match(r'"?sep=([,;|\t])[^\r\n]*', text)
    separator = declared[1] if declared else _separator(text)
    records = _split(text[declared.end() :] if declared else text, separator, strict=True)

    def rows() -> Iterator[tuple[int, list[str]]]:
        line = 1
        try:
            for cells in records:
                yield line, cells
                line = records.line_num + 1
        except csv.Error:
            problem = "has a quotation mark that does not close properly, or an endless cell"
            raise ValueError(f"row {line} {problem}; correct it") from None

    table = Table.from_rows(rows(), decimal)
    numbers = table.words[table.word_kinds == NUMBER]
    if decimal is None and separator == ";" and not any("." in word for word in numbers):
        table = replace(table, decimal=",")
    return table


def _split(text: str, separator: str, strict: bool = False) -> Any:
    lines: Iterator[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.strip() for line in lines)
    elif strict and '" ' in text:
        lines = (re.sub(rf'" +(?=[{separator}\n]|$)', '"', line) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _separator(text: str) -> str:
    """The separator that splits most rows, and most evenly. The comma loses ties: it may be 0,5."""

    def score(separator: str) -> int:
        rows = islice(filter(None, _split(text[:100_000], separator)), 200)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return widths.total() + max(widths.values(), default=0)

    best = max("\t;|,", key=score)
    # Names hold spaces, so a space must do far better.
    return " " if score(" ") > 4 * score(best) + 2 or not score(best) else best


def _sheets(data: bytes, reader: Reader) -> dict[str, Table]:
    """A workbook's sheets without the empty ones, unless all are."""
    tables, sheets = {}, _xlsx_sheets if data.startswith(b"PK") else _xls_sheets
    problem = "this is a damaged workbook, or an old one with a password, unlike a plain .xlsx"
    with library(problem):
        found = dict(sheets(data))
        for title in [str(reader.sheet)] if str(reader.sheet) in found else found:
            tables[title] = Table.from_rows(enumerate(found[title], 1), reader.decimal, False)
    return {title: table for title, table in tables.items() if table.codes.any()} or tables


def _xlsx_sheets(data: bytes) -> Iterator[tuple[str, Any]]:
    import openpyxl

    check_unpacked(sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()))
    for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True):
        sheet.reset_dimensions()  # some programs record a wrong size
        yield sheet.title, sheet.iter_rows(values_only=True)


def _xls_sheets(data: bytes) -> Iterator[tuple[str, Any]]:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:  # stored as a number, which would count as a link
            return xlrd.error_text_from_code[cell.value]
        return str(bool(cell.value)) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    for sheet in xlrd.open_workbook(file_contents=data, logfile=io.StringIO()).sheets():
        yield sheet.name, (list(map(value, row)) for row in sheet.get_rows())
