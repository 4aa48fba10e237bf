"""A synthetic head as NIfTI images, with a field that is known in closed form."""

import json

import nibabel
import numpy as np

X, Y, Z = np.meshgrid(*(np.linspace(-1, 1, size) for size in (32, 32, 8)), indexing="ij")
BRAIN = np.hypot(X / 0.7, Y / 0.8) < 1
HEAD = 800 * BRAIN * (1 + 0.25 * np.cos(8 * X) * np.sin(6 * Y + 2 * Z))
FIELD = 60 * np.exp(-(X**2 + (Y - 0.4) ** 2) / 0.08) + 10 * X + 4 * Z  # Hz
AFFINE = np.diag([4.0, 4.0, 4.0, 1.0])


def echo(time, field=FIELD, *, gain=1.0, seed=0):
    """The image at `time` with noise, in mrdyn's sign convention."""
    noise = np.random.default_rng([seed, round(1e6 * time)]).normal(size=(2, *X.shape))
    return gain * HEAD * np.exp(-20 * time + 0.4j * Y - 2j * np.pi * field * time) + 5 * (noise[0] + 1j * noise[1])


def save(path, values, affine=AFFINE, **sidecar):
    nibabel.save(nibabel.Nifti1Image(values.astype("c8" if np.iscomplexobj(values) else "f4"), affine), f"{path}.nii")
    path.with_suffix(".json").write_text(json.dumps({"SignConvention": "mrdyn", "RepetitionTime": 2.0} | sidecar))
    return path.with_suffix(".nii")


def brain_error(maps, truth=FIELD):
    """The root mean square over the brain."""
    return float(np.sqrt(np.mean((np.asarray(maps) - truth)[BRAIN] ** 2)))
