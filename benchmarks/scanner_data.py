"""Nyquist ghosts and parallel imaging through the public pipelines, beside the plain methods."""

import argparse
import itertools
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from benchmarks.common import print_headings, print_row, public_data, rms
from mrdyn import Scan, ScanFile, calibrate, reconstruct_series, reconstruct_static, simulate_scan

EPI_FILES = [
    "epi-phantom/02_07_ro_dur_480_pe+.dat",
    "epi-phantom/02_08_ro_dur_480_pe-.dat",
    "epi-phantom/04_03_ramp_sampling_epi_96x96_pe+.dat",
    "epi-phantom/04_03_ramp_sampling_epi_96x96_pe-.dat",
    "pulseq-phantom/05_EPI.dat",
    "siemens-product/epi.dat",
]
EPI_SERIES = {"direction": "epi", "undersampling": 2.0, "matrix": 64, "fov": 0.22, "slices": 1, "slice_offset": 0.02}


def ghost_level(image: np.ndarray, clean: np.ndarray) -> float:
    """The mean magnitude where the ghost of the largest object in `clean` falls on nothing, over that in the object."""
    parts, _ = ndimage.label(ndimage.gaussian_filter(clean, 1) > 0.2 * np.percentile(clean, 95))
    inside = ndimage.binary_fill_holes(parts == np.bincount(parts[parts > 0]).argmax())
    # The bottle beside the phantom wraps round the field of view, and is no ghost.
    wrapped = np.tile(ndimage.binary_fill_holes(parts > 0), (1, 3))
    occupied = np.split(ndimage.binary_dilation(wrapped, iterations=3), 3, 1)[1]
    return float(image[np.roll(inside, image.shape[1] // 2, 1) & ~occupied].mean() / image[inside].mean())


def epi_image(path: Path, **settings: float) -> np.ndarray:
    """With no mask, which would hide the ghost."""
    scan = ScanFile(path)
    return reconstruct_static(scan, calibrate(scan, mask_threshold=0, **settings)).images[0, 0, 0].abs().numpy()


def three_navigators(path: Path) -> np.ndarray:
    """The textbook reconstruction: regridding, a linear phase from the navigators, and a root sum of squares."""
    import twixtools

    scan = twixtools.read_twix(str(path), verbose=False, parse_geometry=False, parse_pmu=False)[-1]
    lines = np.stack([block.data[:, :: -1 if block.is_flag_set("REFLECT") else 1] for block in scan["mdb"]]).conj()
    is_reversed = np.array([block.is_flag_set("REFLECT") for block in scan["mdb"]])
    k, size = ScanFile(path).trajectories[0].k[: lines.shape[2], 0].numpy(), len(lines) - 3
    x = (np.arange(2 * size) - size) * 0.2 / size
    profiles = (lines @ np.linalg.pinv(np.exp(-2j * np.pi * np.outer(k, x)), 0.1).T)[..., size // 2 : -size // 2]
    product = (profiles[1] * (profiles[0] + profiles[2]).conj()).sum(0)
    ramp = np.angle((product[1:] * product[:-1].conj()).sum()) * np.arange(size)
    profiles[is_reversed] *= np.exp(1j * (ramp + np.angle((product * np.exp(-1j * ramp)).sum())))
    return np.linalg.norm(np.fft.fftshift(np.fft.ifft(profiles[3:], axis=0), 0), axis=1).T


def ghosts(data: Path) -> None:
    """Measured EPI, with no setting but the file."""
    print_headings(["File", "Uncorrected (%)", "mrdyn (%)", "Three navigators (%)"])
    for name in EPI_FILES:
        clean = epi_image(data / name)
        plain = [100 * ghost_level(three_navigators(data / name), clean)] if "product" in name else [""]
        levels = (100 * ghost_level(image, clean) for image in (epi_image(data / name, correct_ghosts=False), clean))
        print_row(name, *levels, *plain)


def magnitude_error(image: np.ndarray, truth: np.ndarray) -> float:
    """Over the whole grid, after the best scale."""
    image, truth = np.abs(image).ravel(), np.abs(truth).ravel()
    return float(np.linalg.norm(image * (image @ truth) / (image @ image) - truth) / np.linalg.norm(truth))


def espirit_errors(kspace: np.ndarray, centre: int, truth: np.ndarray) -> tuple[float, float]:
    """Of ESPIRiT and SENSE on zero-filled `(coils, nx, ny)`, at its defaults and at the best of 16 settings."""
    from sigpy.mri import app

    errors = []
    for kernel, crop in itertools.product((6, 4), (0.95, 0.8)):
        maps = app.EspiritCalib(kspace, calib_width=centre, kernel_width=kernel, crop=crop, show_pbar=False).run()
        for weight in (0, 1e-3, 1e-2, 3e-2):
            image = app.SenseRecon(kspace, maps, lamda=weight, max_iter=30, show_pbar=False).run()
            errors.append(magnitude_error(image, truth))
    return errors[0], float(np.nanmin(errors))


def transformed(values: np.ndarray, axes: tuple[int, ...] = (-2, -1), function: object = np.fft.fftn) -> np.ndarray:
    """The centred, unitary FFT."""
    return np.fft.fftshift(function(np.fft.ifftshift(values, axes), axes=axes, norm="ortho"), axes)


def shepp_logan(folder: Path, factor: int, centre: int, size: int = 128) -> tuple[Scan, np.ndarray, np.ndarray]:
    """A file from ismrmrd-tools, its first frame as a zero-filled array, and the truth."""
    path = folder / f"shepp_logan_{factor}_{centre}.h5"
    options = ["-m", size, "-a", factor, "-w", centre, "-o", path]
    subprocess.run(["ismrmrd_generate_cartesian_shepp_logan", *map(str, options)], check=True, capture_output=True)
    with h5py.File(path) as file:
        records, stored = file["dataset/data"][:], file["dataset/coil_images"][0]
    kspace, inner = np.zeros((8, 2 * size, size), np.complex64), slice(size // 2, -size // 2)
    for record in records[records["head"]["idx"]["repetition"] == 0]:
        kspace[..., record["head"]["idx"]["kspace_encode_step_1"]] = record["data"].view(np.complex64).reshape(8, -1)
    kspace = transformed(transformed(kspace, (1,), np.fft.ifftn)[:, inner], (1,))
    return ScanFile(path), kspace, np.linalg.norm(stored["real"] + 1j * stored["imag"], axis=0).T[inner]


def zero_filled(folder: Path, head: Path, factors: tuple[int, int], centre: int) -> tuple[Scan, np.ndarray, np.ndarray]:
    """A measured image under its measured coil maps, at an SNR of 50, as an array with zeros for skipped samples."""
    with np.load(head) as file:
        image, maps = file["image"], file["coil_maps"]
    coils = image * (maps if maps.shape[1:] == image.shape else np.moveaxis(maps, -1, 0))
    truth, random = np.linalg.norm(coils, axis=0), np.random.default_rng(0)
    noise = (
        random.standard_normal((*coils.shape, 2)).view(complex)[..., 0] * truth[truth > 0.2 * truth.max()].mean() / 50
    )
    steps = np.meshgrid(*(np.arange(size) - size // 2 for size in truth.shape), indexing="ij")
    lattice = np.all([step % factor == 0 for step, factor in zip(steps, factors)], 0)
    middle = np.all([(abs(step + 0.5) < centre / 2) | (factor == 1) for step, factor in zip(steps, factors)], 0)
    kspace = ((transformed(coils) + noise) * (lattice | middle)).astype(np.complex64)
    np.save(folder / "kspace.npy", kspace)
    geometry = {"matrix": list(truth.shape), "fov": [size * 2e-3 for size in truth.shape], "trajectory": "cartesian"}
    return ScanFile(folder / "kspace.npy", axes=["coils", "samples", "shots"], **geometry), kspace, truth


def accelerated_scans(data: Path | None, folder: Path) -> Iterator[tuple[str, int, tuple]]:
    """Each one's name, the width of its centre, and what its maker returns."""
    for factor, centre in ((2, 24), (3, 24), (3, 12)):
        yield f"Shepp-Logan, `-a {factor} -w {centre}`", centre, shepp_logan(folder, factor, centre)
    for name in ("slice_64_coils", "slice_16_coils") if data else ():
        for factors, centre in (((1, 2), 24), ((1, 3), 24), ((1, 3), 12), ((2, 2), 12)):
            label = f"{name}, {factors[0]} x {factors[1]}, centre of {centre}"
            yield label, centre, zero_filled(folder, data / f"heads/{name}.npz", factors, centre)


def acceleration(data: Path | None) -> None:
    """The magnitude's error in the first frame."""
    print_headings(["Scan", "mrdyn", "sigpy, defaults", "sigpy, best of 16"])
    with tempfile.TemporaryDirectory() as folder:
        for name, centre, (scan, kspace, truth) in accelerated_scans(data, Path(folder)):
            ours = magnitude_error(reconstruct_static(scan).images[0, 0, 0].numpy(), truth)
            print_row(name, ours, *espirit_errors(kspace, centre, truth))


def shifts(images: Tensor) -> Tensor:
    """Of `(frames, nx, ny)` along the phase encoding, in voxels from their mean, by least squares on its slope."""
    mean = images.abs().mean(0)
    slope = torch.gradient(mean, dim=1)[0]
    return ((mean - images.abs()) * slope).sum((1, 2)) / slope.square().sum()


def series() -> None:
    """Simulated EPI with a drifting ghost, twofold acceleration and deep breathing."""
    print_headings(["Subject", "Shift with the static map (voxels, RMS)", "With dynamic maps", "Removed"])
    for seed in (100001, 100002, 100003):
        still = {"translation": 0, "rotation": 0, "r2star_change": 0}
        simulated = simulate_scan(seed=seed, protocol=EPI_SERIES | {"frames": 20}, physiology=still)
        found = reconstruct_series(simulated.scan, calibrate(simulated.prior))
        static, dynamic = (rms(shifts(images).diff()) for images in (found.static_images[0], found.images[0, :, 0]))
        print_row(seed, static, dynamic, f"{1 - dynamic / static:.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["ghosts", "acceleration", "series"])
    table, data_folder = parser.parse_args().table, public_data()
    warnings.filterwarnings(
        "ignore", "No field is corrected|The times of|.*left and right are unknown|The data do not fit"
    )
    if table == "series":
        series()
    elif table == "acceleration":
        acceleration(data_folder)
    elif data_folder:
        ghosts(data_folder)
