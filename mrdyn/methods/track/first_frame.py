"""The first frame of one slice or volume, as what a moving head is compared with."""

from functools import cached_property

from torch import Tensor

from mrdyn.methods.track.alignment import common_shift, shifted
from mrdyn.methods.track.echoes import EchoImages
from mrdyn.methods.track.moving_head import MovableHead, MovedBaseline, SplitBaseline, moved_head
from mrdyn.motion.rigid import Stack
from mrdyn.physics.encoding.derivatives import Model
from mrdyn.records import map_tensors


class FirstFrame:
    """A `baseline` with its `magnetization`, and the images of the first frame's `kspace`, solved to `tolerance`.

    Attributes:
        images: `(echoes, *grid.shape)`.
        echoes: has their times.
    """

    def __init__(self, baseline: Model, magnetization: Tensor, kspace: Tensor, tolerance: float) -> None:
        self.echoes = EchoImages(baseline)
        self.images = self.echoes.reconstruct(kspace, magnetization, tolerance)
        self._baseline = baseline
        self._magnetization = magnetization
        self._missed_at_rest = self.echoes.signals(self.images, magnetization, baseline.rates).missed

    def moved(self, stack: Stack, pose: Tensor) -> MovedBaseline:
        """The baseline at `pose`, `(6,)`, where `stack` is its own grid."""
        split, shape = self._split, self._magnetization.shape
        anatomy = map_tensors(lambda values: values.reshape(stack.shape), split.anatomy)
        images = (self.images * split.coil_phase.conj()).reshape(-1, *stack.shape)
        moved = moved_head(stack, MovableHead(anatomy, images, self.echoes.times), pose[None])
        return split.joined(map_tensors(lambda values: values.reshape(*values.shape[1:-3], *shape), moved))

    def with_errors_at_rest(self, kspace: Tensor, moved: MovedBaseline, guess: Tensor) -> tuple[Tensor, Tensor]:
        """Put the part of a frame's `kspace` that the `moved` baseline misses back as it was in the first frame.

        Returns:
            That k-space, and the frame's overall off-resonance since the first in rad/s, which is sought near `guess`.
        """
        signals, times = self.echoes.signals(moved.echoes, moved.magnetization, moved.rates), self._baseline.times
        shift = common_shift(signals.whole, kspace, times, guess)
        return kspace - shifted(signals.missed - self._missed_at_rest, times, shift), shift

    @cached_property
    def _split(self) -> SplitBaseline:
        return SplitBaseline.of(self._magnetization, self._baseline.rates, self._baseline.times)
