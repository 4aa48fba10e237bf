"""The XML header of an MRD file. Only physics is taken from it, never anything about the subject."""

from typing import NamedTuple
from xml.etree import ElementTree


class Header(NamedTuple):
    """What the header says about one encoding. Lengths are in m and times in s; what it leaves out is empty or 0.

    Attributes:
        encoded_matrix: the size of the encoded space, along three axes.
        encoded_fov: its field of view.
        matrix: the size of the reconstructed space, or of the encoded one if that is not given.
        fov: its field of view.
        centres: the counter at the centre of k-space for each of the two phase-encoding axes; None if not given.
        frames: the number of repetitions that are announced.
        trajectory: the kind of trajectory in lower case, such as "cartesian" or "epi".
        trajectory_parameters: the numbers that describe the trajectory, in the file's units: µs for EPI's ramps.
        echo_times: one for each contrast.
        repetition_time: the time between excitations of a slice.
        echo_spacing: the time between the lines of an EPI train.
        vendor: the scanner's maker, in lower case.
        calibration_mode: how calibration lines were acquired, such as "embedded" or "separate".
        multiband_factor: the number of slices that are excited at once.
        slices: the number of slices that are announced; 0 if none are.
        band_gap: the distance between slices that are excited at once.
    """

    encoded_matrix: list[int]
    encoded_fov: list[float]
    matrix: list[int]
    fov: list[float]
    centres: list[int | None]
    frames: int
    trajectory: str
    trajectory_parameters: dict[str, float]
    echo_times: list[float]
    repetition_time: float
    echo_spacing: float
    vendor: str = ""
    calibration_mode: str = ""
    multiband_factor: int = 1
    slices: int = 0
    band_gap: float = 0.0


def parse_header(xml: bytes | str, encoding_index: int) -> Header:
    """Read the header leniently, since files from real converters seldom pass the schema."""
    root = ElementTree.fromstring(xml.rstrip(b"\0") if isinstance(xml, bytes) else xml)
    encoding = root.findall("{*}encoding")[encoding_index]

    def numbers(node: ElementTree.Element, path: str) -> list[float]:
        found = node.findall("/".join(f"{{*}}{name}" for name in path.split("/")))
        return [float(element.text) for element in found if element.text and element.text.strip()]

    def first(node: ElementTree.Element, path: str) -> float:
        values = numbers(node, path)
        return values[0] if values else 0.0

    def space(name: str) -> tuple[list[int], list[float]]:
        sizes = [int(first(encoding, f"{name}/matrixSize/{axis}")) for axis in "xyz"]
        return sizes, [first(encoding, f"{name}/fieldOfView_mm/{axis}") / 1e3 for axis in "xyz"]

    encoded_matrix, encoded_fov = space("encodedSpace")
    matrix, fov = space("reconSpace")
    if not all(matrix[:2]):
        matrix, fov = encoded_matrix, encoded_fov
    centres = [numbers(encoding, f"encodingLimits/kspace_encoding_step_{step}/center") for step in (1, 2)]
    parameters = {
        entry.findtext("{*}name", ""): first(entry, "value")
        for entry in encoding.findall("{*}trajectoryDescription/*")
        if entry.tag.endswith(("Long", "Double"))
    }
    bands = [
        first(entry, "value")
        for entry in root.findall("{*}userParameters/{*}userParameterLong")
        if entry.findtext("{*}name", "").lower().endswith("multibandfactor")
    ]
    last_slices = numbers(encoding, "encodingLimits/slice/maximum")
    return Header(
        encoded_matrix=encoded_matrix,
        encoded_fov=encoded_fov,
        matrix=matrix,
        fov=fov,
        centres=[int(centre[0]) if centre else None for centre in centres],
        frames=int(first(encoding, "encodingLimits/repetition/maximum")) + 1,
        trajectory=encoding.findtext("{*}trajectory", "other").strip().lower(),
        trajectory_parameters=parameters,
        echo_times=[time / 1e3 for time in numbers(root, "sequenceParameters/TE")],
        repetition_time=first(root, "sequenceParameters/TR") / 1e3,
        echo_spacing=first(root, "sequenceParameters/echo_spacing") / 1e3 or parameters.get("echoSpacing", 0) / 1e6,
        vendor=root.findtext("{*}acquisitionSystemInformation/{*}systemVendor", "").strip().lower(),
        calibration_mode=encoding.findtext("{*}parallelImaging/{*}calibrationMode", "").strip().lower(),
        multiband_factor=int(max(1, first(encoding, "parallelImaging/multiband/multiband_factor"), *bands)),
        slices=int(last_slices[0] - first(encoding, "encodingLimits/slice/minimum")) + 1 if last_slices else 0,
        band_gap=first(encoding, "parallelImaging/multiband/spacing/dZ") / 1e3,
    )
