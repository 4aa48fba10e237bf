"""The stages that find a series' bad frames, and how a run names them and marks them in its confounds."""

import itertools
from collections.abc import Sequence

import torch

from mrdyn.calibration.frame_quality import CAUSES, FEWEST_FRAMES, GOOD, UNSTEADY, FrameQuality, judge_frames
from mrdyn.calibration.frame_survey import SliceSurvey, survey_kspace
from mrdyn.io.derivatives import Column, outlier_columns
from mrdyn.io.raw.data import RawData
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Stage, Step, for_each_slice, for_the_volume

_ADVICE = {
    "not in the steady state": "are brighter than the rest, as before the steady state (data.skip_frames drops them)",
    "blank or only noise": "are blank or hold only noise, in one slice or more",
    "spike": "have a spike in k-space",
    "lost coil": "lack the signal of a coil that the others have",
}


def quality_stages(scan: RawData) -> list[Stage]:
    """Survey every frame of every slice, and then judge the frames."""
    if scan.frames < FEWEST_FRAMES:
        return [known_quality(FrameQuality.all_good(scan.frames))]
    return [
        for_each_slice(SliceSurvey, lambda step: survey_kspace(scan, step.slice_index, step.device)),
        for_the_volume(FrameQuality, _judge, by_block=False),
    ]


def known_quality(quality: FrameQuality) -> Stage:
    """The stage of a series whose frames were judged when it was opened."""
    return for_the_volume(FrameQuality, lambda step: quality, by_block=False)


def _judge(step: Step) -> FrameQuality:
    results = step.results
    return judge_frames(results.frames, {index: results.load(SliceSurvey, index) for index in results.good_slices()})


def review_frames(results: Results) -> Remarks:
    """Name the bad frames, cause by cause."""
    bad = results.load(FrameQuality).bad_frames
    by_cause = {cause: [frame for frame in bad if bad[frame] == cause] for cause in CAUSES if cause in bad.values()}
    warnings = [
        f"Frame(s) {in_ranges(frames)} {_ADVICE[cause]}. They are marked in the confounds, and kept out of the "
        "reference, the motion and all statistics."
        for cause, frames in by_cause.items()
    ]
    facts = {"Bad frames": f"{len(bad)} of {results.frames}"} if bad else {}
    return Remarks(warnings=warnings, facts=facts, sidecar={"BadFrames": by_cause or None})


def bad_frame_columns(results: Results) -> dict[str, Column]:
    """A column of zeros with a single one for each bad frame. Those before the steady state have fMRIPrep's name."""
    causes = results.load(FrameQuality).causes.cpu()
    is_artifact = (causes != GOOD) & (causes != UNSTEADY)
    return outlier_columns("non_steady_state", causes == UNSTEADY, "A frame before the steady state") | outlier_columns(
        "artifact", is_artifact, "A frame that is blank or only noise, or has a spike or a lost coil"
    )


def is_good_frame(results: Results, frames: range) -> torch.Tensor:
    """Whether each of `frames` is good, `(frames,)`."""
    return results.load(FrameQuality).causes[frames.start : frames.stop] == GOOD


def in_ranges(frames: Sequence[int]) -> str:
    """Ascending numbers in few words: "0 to 2, 7"."""
    runs = [
        [frame for _, frame in run] for _, run in itertools.groupby(enumerate(frames), lambda pair: pair[1] - pair[0])
    ]
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)
