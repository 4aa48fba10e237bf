"""One small scan, written in many forms with the formats' own libraries."""

from dataclasses import dataclass

import h5py
import ismrmrd
import numpy as np
import torch

from mrdyn import Grid, spiral
from tests.truth import direct_sum, phantom

GRID = Grid((16, 16), (0.2, 0.2))
DWELL, ECHO_TIMES, SHOTS = 2e-5, [0.02, 0.023], 2


@dataclass
class Sample:
    trajectory: object
    kspace: np.ndarray  # (slices, frames, echoes, coils, shots, samples)

    @property
    def k(self):
        return self.trajectory.k.numpy().reshape(SHOTS, -1, 2)


def make_sample(direction="in", slices=3, frames=2):
    truth = phantom(GRID, coils=2)
    trajectory = spiral(GRID, direction=direction, echo_time=ECHO_TIMES[0], shots=SHOTS, max_slew=20, dwell_time=DWELL)
    echoes = [
        direct_sum(
            GRID,
            trajectory.shifted(ECHO_TIMES[0] - time),
            truth["image"],
            truth["coil_maps"],
            field_map=truth["field_map"],
        )
        for time in ECHO_TIMES
    ]
    gains = 1 + np.arange(slices)[:, None] + 0.1 * np.arange(frames)
    kspace = gains[..., None, None, None] * torch.stack(echoes).numpy()
    return Sample(trajectory, kspace.reshape(*kspace.shape[:4], SHOTS, -1).astype(np.complex64))


def header(
    trajectory="spiral", encoded=(16, 16, 200, 200), matrix=16, echo_times=ECHO_TIMES, sequence="", extra="", vendor=""
):
    def space(x, y, width, height):
        return (
            f"<matrixSize><x>{x}</x><y>{y}</y><z>1</z></matrixSize>"
            f"<fieldOfView_mm><x>{width}</x><y>{height}</y><z>3</z></fieldOfView_mm>"
        )

    times = "".join(f"<TE>{time * 1e3}</TE>" for time in echo_times)
    return f"""<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
        <subjectInformation><patientName>SECRETNAME</patientName><patientID>SECRETID</patientID></subjectInformation>
        <acquisitionSystemInformation><systemVendor>{vendor}</systemVendor></acquisitionSystemInformation>
        <encoding><encodedSpace>{space(*encoded)}</encodedSpace>
        <reconSpace>{space(matrix, matrix, 200, 200)}</reconSpace>
        <trajectory>{trajectory}</trajectory>{extra}</encoding>
        <sequenceParameters><TR>1000</TR>{times}{sequence}</sequenceParameters></ismrmrdHeader>"""


def acquisition(data, k=None, flags=(), counters=None, **head):
    result = ismrmrd.Acquisition.from_array(data.astype(np.complex64), None if k is None else k.astype(np.float32))
    axial = {"read_dir": (-1, 0, 0), "phase_dir": (0, -1, 0), "slice_dir": (0, 0, 1), "sample_time_us": DWELL * 1e6}
    for name, value in (axial | head).items():
        if np.ndim(value):
            getattr(result, name)[:] = value
        else:
            setattr(result, name, value)
    for name, value in (counters or {}).items():
        setattr(result.idx, name, value)
    for flag in flags:
        result.set_flag(flag)
    return result


def readouts(sample, scale=0.2, numbering=None):
    """Keyword arguments of `acquisition` for each readout, in the order of a scan."""
    slices, frames, echoes = sample.kspace.shape[:3]
    for frame, part, echo, shot in np.ndindex(frames, slices, echoes, SHOTS):
        number = part if numbering is None else numbering[part]
        yield {
            "data": sample.kspace[part, frame, echo, :, shot],
            "k": sample.k[shot] * scale,
            "counters": {"slice": number, "repetition": frame, "contrast": echo, "kspace_encode_step_1": shot},
            "position": (0, 0, 4.0 * part),
        }


def write_mrd(path, entries, xml=None, group="dataset"):
    with ismrmrd.Dataset(str(path), group) as dataset:
        dataset.write_xml_header(xml or header())
        for entry in entries:
            dataset.append_acquisition(acquisition(**entry))
    return path


def write_matlab_73(path, name, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file[name] = np.ascontiguousarray(values.T).view([("real", "<f4"), ("imag", "<f4")])
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_bart(path, values):
    path.with_suffix(".hdr").write_text("# Dimensions\n" + " ".join(map(str, values.shape)) + "\n")
    path.write_bytes(values.astype("<c8").tobytes(order="F"))


def write_fastmri(path, seed=0, size=32, lines=32, slices=2, coils=4, with_header=True):
    """Random discs in fastMRI's layout, with the readout oversampled twice. Returns the root sum of squares."""
    random = np.random.default_rng(seed)
    x, y = np.meshgrid((np.arange(2 * size) - size) / size, (np.arange(lines) - lines // 2) / size, indexing="ij")
    centres, radii, values = (random.random((slices, 8, *shape, 1, 1)) for shape in ((2,), (), ()))
    inserts = np.hypot(x - 0.5 * (centres[:, :, 0] - 0.5), y - 0.5 * (centres[:, :, 1] - 0.5)) < 0.04 + 0.1 * radii
    images = (np.hypot(x, y) < 0.42) * (1 + (inserts * (values - 0.5)).sum(1))
    angles = 2 * np.pi * np.arange(coils)[:, None, None] / coils
    along = x * np.cos(angles) + y * np.sin(angles)
    coil_images = 1e-4 * images[:, None] * np.exp((2 + 2j) * along) / np.linalg.norm(np.exp(2 * along), axis=0)
    coil_images = coil_images + 1e-6 * random.standard_normal((*coil_images.shape, 2)) @ [1, 1j]
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coil_images, (2, 3)), norm="ortho"), (2, 3))
    combined = np.linalg.norm(coil_images, axis=1)[:, size - size // 2 :][:, :size]
    with h5py.File(path, "w") as file:
        file["kspace"] = (kspace[:, 0] if coils == 1 else kspace).astype(np.complex64)
        file["reconstruction_rss"] = combined[..., lines // 2 - size // 2 :][..., :size]
        if with_header:
            encoded = (2 * size, lines, 400, 200 * lines / size)
            file["ismrmrd_header"] = header("cartesian", encoded, size, [0.03], vendor="SIEMENS")
    return combined
