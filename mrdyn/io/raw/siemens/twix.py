"""Open a Siemens .dat file, and read it as the sequence that played requires."""

import contextlib
import io
from pathlib import Path
from typing import Any

from mrdyn.checks import InputError
from mrdyn.io.guards import reading
from mrdyn.io.pulseq.reader import import_extra, read_sequence
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.siemens.product import OTHER_SEQUENCES, read_product
from mrdyn.io.raw.siemens.pulseq import read_played


def read_siemens(path: Path, options: ReadOptions) -> RawData:
    """Read a .dat file with its Pulseq file if it has one, and otherwise as Siemens' own Cartesian GRE or EPI."""
    sequence = Path(options.sequence or path.with_suffix(".seq"))
    missing = f"Its Pulseq file {sequence} is missing; name it with data.sequence."
    with reading(path, "a Siemens .dat file"):
        if sequence.is_file():
            if options.dwell_time or options.echo_spacing:
                raise InputError("Its timing comes from the Pulseq file; leave the times under data. unset.")
            blocks = _measurements(path, with_protocol=False)[-1]["mdb"]
            return read_played(path, blocks, read_sequence(sequence), sequence.name, options)
        if options.sequence:
            raise InputError(missing)
        import_extra("twixtools")  # here, so that the error for a missing package is not suppressed below
        name = None
        with contextlib.suppress(Exception):  # whatever twixtools raises on a file that is not Siemens'
            measurements = _measurements(path, with_protocol=True)
            name = measurements[-1]["hdr"]["MeasYaps"]["tSequenceFileName"]
        if name is None:
            raise InputError(f"It has no readable protocol, and no Pulseq file beside it. {OTHER_SEQUENCES}")
        if "pulseq" in name.lower():
            raise InputError(missing)
        return read_product(path, measurements, options)


def _measurements(path: Path, with_protocol: bool) -> list[dict[str, Any]]:
    """Return the file's measurements from twixtools, each with its data blocks ("mdb") and any protocol ("hdr")."""
    with contextlib.redirect_stdout(io.StringIO()):
        return import_extra("twixtools").read_twix(
            str(path),
            parse_prot=with_protocol,
            parse_pmu=False,
            parse_geometry=False,
            verbose=False,
            keep_syncdata=False,
        )
