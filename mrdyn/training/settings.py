"""Settings of a training run. This module imports nothing heavy, so that configs can be typed by it."""

from dataclasses import dataclass, field
from typing import Any, Protocol


@dataclass
class Population:
    """Simulated subjects. A pair is a range, from which each subject draws its own value.

    Attributes:
        subjects: the number of subjects.
        first_seed: subject i has the seed `first_seed + i`. Seeds from 100000 up are kept for evaluation.
        slices: the number of slices of each subject, at random heights in the brain.
        frames: the number of frames of each slice, each with its own head pose and phase of breathing.
        voxel_size: in m.
        fov: in m.
        echo_time: in s.
        directions: readouts to draw from: "in" and "out" for spirals, and "epi".
        coils: coil counts to draw from.
        snr: the signal-to-noise ratio of the images.
        field_strength: in T.
        undersampling: the factor by which the series is undersampled.
        breathing: largest field change from breathing, and from drift, in Hz.
        translation: largest displacement, in m.
        rotation: largest rotation, in degrees.
        adjacent: whether the slices form one slab. Motion is then estimated in it, and the reference scan (`prior`)
            is moved with the head.
        continuous: whether the frames follow each other as in a scan. Otherwise each is drawn on its own, which
            teaches more unless the network asks for earlier frames.
    """

    subjects: int = 4
    first_seed: int = 1
    slices: int = 2
    frames: int = 8
    voxel_size: list[float] = field(default_factory=lambda: [0.003, 0.003])
    fov: float = 0.24
    echo_time: list[float] = field(default_factory=lambda: [0.0267, 0.0267])
    directions: list[str] = field(default_factory=lambda: ["in"])
    coils: list[int] = field(default_factory=lambda: [4])
    snr: list[float] = field(default_factory=lambda: [80.0, 80.0])
    field_strength: list[float] = field(default_factory=lambda: [3.0, 3.0])
    undersampling: float = 1.0
    breathing: float = 4.0
    translation: float = 0.003
    rotation: float = 3.0
    adjacent: bool = False
    continuous: bool = False


class ScanFiles(Protocol):
    """The settings that name a user's scans, as `DataSettings` describes them."""

    files: list[Any]
    priors: list[str]
    options: dict[str, Any]


@dataclass
class DataSettings:
    """Where examples come from and how they are served.

    Attributes:
        files: your own scans; without any, `simulation` is used. Each is a path, or a dict of the keys that
            `mrdyn-recon` has under `data.`, and `sign`. Scans whose names share a BIDS `sub-` label are one subject,
            and any other is its own.
        priors: for single-echo `files`, the multi-echo reference scan of each.
        labels: "echoes" estimates each frame's map from its echoes, as in the paper; "truth" takes the
            simulator's; "images" makes fully sampled images, for a reconstruction network; "samples" keeps only k-space
            and its physics, for that network to learn from itself; "none" makes no labels.
        simulation: the simulated subjects.
        virtual_coils: the number of coils to which your own files are compressed.
        validation_share: the share of the subjects that is kept back for validation; at least one subject is.
        cache: the folder in which built training sets are kept.
        batch_size: examples a step, over all devices together.
        emphasis: patches are drawn in proportion to this power of the error that the reference scan's field map has
            in their frame. With 0, all are equally likely.
        crop: side of the augmented patches, in voxels.
        frames_per_example: frames of a slice in one example, when training through the physics.
        workers: DataLoader processes for each device.
        options: keys, as in the dicts of `files`, that apply to all scans.
        validation_subjects: those kept for validation, in place of `validation_share`. Name each by its BIDS label,
            its file or, if it is simulated, its seed.
        test_subjects: those kept for testing, likewise. A simulation without any gets new subjects for that.
        undersampling: the factor by which fully sampled `files` are undersampled, anew for each item.
        centre_share: the share of their Cartesian lines around the centre that is always kept; by default 0.32 over
            the factor, as in fastMRI.
        regular: whether the other lines or shots are evenly spaced, and not drawn at random.
    """

    files: list[Any] = field(default_factory=list)
    priors: list[str] = field(default_factory=list)
    labels: str = "echoes"
    simulation: Population = field(default_factory=Population)
    virtual_coils: int = 12
    validation_share: float = 0.2
    cache: str = "outputs/cache"
    batch_size: int = 16
    emphasis: float = 0.0
    crop: int = 64
    frames_per_example: int = 4
    workers: int = 0
    options: dict[str, Any] = field(default_factory=dict)
    validation_subjects: list[Any] = field(default_factory=list)
    test_subjects: list[Any] = field(default_factory=list)
    undersampling: float = 1.0
    centre_share: float | None = None
    regular: bool = False


@dataclass
class TaskSettings:
    """What is minimised, and how.

    Attributes:
        loss: "mae" or "mae_rmse" on the field map; "image", through the reconstruction; "kspace",
            self-supervised; or "unrolled", the unrolled network's image error; "ssdu", its error on samples
            that it was not given; or `module.function` of your own, called with the network and a batch.
        learning_rate: the optimiser's learning rate.
        schedule: "constant", or "cosine" after a short warm-up.
        loss_arguments: keyword arguments for your own loss.
        optimizer: the optimiser's class, as `module.Class`.
        optimizer_arguments: its keyword arguments, other than the learning rate.
        through_physics: whether your own loss for a field-map network gets k-space and its operator, and not patches.
            That for a reconstruction network always does.
    """

    loss: str = "mae_rmse"
    learning_rate: float = 1e-3
    schedule: str = "cosine"
    loss_arguments: dict[str, Any] = field(default_factory=dict)
    optimizer: str = "torch.optim.Adam"
    optimizer_arguments: dict[str, Any] = field(default_factory=dict)
    through_physics: bool = False

    @property
    def uses_physics(self) -> bool:
        """Whether examples carry k-space."""
        return self.through_physics or self.loss in ("image", "kspace", "unrolled", "ssdu")
