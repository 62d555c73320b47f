"""Formats that jilc does not read, known by their first bytes, each with a way to convert it."""

import re

from jilc.errors import InputError

_EXPORT = "Export it as CSV from the program that wrote it."
_ROS = "Export its topics as CSV, as PlotJuggler does."
SPREADSHEET = (
    "a workbook in an older or another format, or one with a password",
    "Save it as .xlsx, or as CSV.",
)


def _by(package: str, script: str, result: str = "data.npz") -> str:
    install = f"pip install {package}, and then " * bool(package)
    command = f'python -c "import sys; {script}" FILE'
    return f"To convert it to {result}, {install}run this with its path:\n  {command}"


def _unpacked(module: str) -> str:
    return _by("", f"import {module}; open('data', 'wb').write({module}.open(sys.argv[1]).read())", "data")


_FORMATS = {
    rb"\s*?    -1 *\r?\n {2,4}\d{2,4}(?:b[ \d]*)? *\r?\n(?! *-?\d+ *\r?\n)": (
        "a Universal File (UFF)",
        _by(
            "pyuff",
            "import numpy, pyuff; f = pyuff.UFF(sys.argv[1]); "
            "sets = [f.read_sets(i) for i, kind in enumerate(f.get_set_types()) if kind == 58]; "
            "numpy.savez('data.npz', **{f'set{n + 1}.{name}': s[key] for n, s in enumerate(sets) "
            "for name, key in (('time_s', 'x'), ('y', 'data'))})",
        ),
    ),
    rb"(?s)RIFF....WAVE": (
        "a WAV file",
        _by(
            "",
            "import numpy, scipy; fs, y = scipy.io.wavfile.read(sys.argv[1]); "
            "numpy.savez('data.npz', y=y, fs=fs)",
        ),
    ),
    rb"PAR1[\x00-\x1f]": (
        "a Parquet file",
        _by(
            "pyarrow",
            "from pyarrow import csv, parquet; csv.write_csv(parquet.read_table(sys.argv[1]), 'data.csv')",
            "data.csv",
        ),
    ),
    rb"ARROW1\x00": (
        "an Arrow or Feather file",
        _by(
            "pyarrow",
            "from pyarrow import csv, ipc; csv.write_csv(ipc.open_file(sys.argv[1]).read_all(), 'data.csv')",
            "data.csv",
        ),
    ),
    rb"\x1f\x8b": ("a file packed with gzip", _unpacked("gzip")),
    rb"BZh\d1AY&SY": ("a file packed with bzip2", _unpacked("bz2")),
    rb"\xfd7zXZ": ("a file packed with xz", _unpacked("lzma")),
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": ("an archive", "Unpack it, and give the file inside."),
    rb"\xd0\xcf\x11\xe0": SPREADSHEET,
    rb"(?:MDF|UnFinMF) +[234]\.": ("an ASAM MDF file", "Export it as CSV or MAT, as asammdf does."),
    rb"#ROSBAG V|\x89MCAP": ("a ROS bag", _ROS),
    rb"ULog\x01": ("a PX4 ULog file", _ROS),
    rb"SQLite format 3\x00": ("an SQLite database", "Export its table, or a ROS bag's topics, as CSV."),
    rb"LOGG[\x00-\xff]\x00": ("a BLF log of a CAN bus", "Decode its signals, and export them as CSV."),
    rb"TDSh": ("the index of a TDMS file", "Give the .tdms file beside it."),
    rb"CDF[\x01\x02\x05]": ("a classic netCDF file", "Save it as netCDF-4, which is HDF5, or as CSV."),
    rb"\x80[\x02-\x05]": ("a pickle, whose loading could run code", "Save its arrays with numpy.savez."),
    rb"(?s)Title:.*\nNo\. Variables:|T\x00i\x00t\x00l\x00e\x00:\x00.*N\x00o\x00\.\x00 \x00V\x00": (
        "a raw file of a SPICE simulator",
        "Export its traces as text.",
    ),
    rb"(?s)# Created by Octave(?>.*?\n# name:).*?\n# name:": (
        "a file of several variables in Octave's text format",
        "Save it with save -v7.",
    ),
    rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"': ("a JSON file", _EXPORT),
    rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html)": ("an XML or HTML file", _EXPORT),
    rb"%PDF-\d|\x89PNG|\xff\xd8\xff": ("a picture or a document", "Export the samples behind it as CSV."),
}


def not_read(path: str, what: str, remedy: str) -> InputError:
    return InputError(f"{path} is {what}. This format is not read. {remedy}")


def refuse_foreign(path: str, content: bytes) -> None:
    # Octave names a variable only after all the samples of the one before.
    start = content if content.startswith(b"# Created by Octave") else content[:4096]
    for signature, (what, remedy) in _FORMATS.items():
        if re.match(signature, start):
            raise not_read(path, what, remedy)
