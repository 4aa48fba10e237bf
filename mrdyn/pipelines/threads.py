"""Several slices at a time on a CPU. A slice's operations are too small for torch to share well among cores."""

import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

import torch

from mrdyn.physics.encoding.planner import sharing
from mrdyn.physics.encoding.sampler import Pool


def side_by_side(
    steps: Callable[[int], Iterator[None]], indices: Sequence[int], count: int
) -> Generator[int, None, None]:
    """Go through the `steps` of each index, `count` at a time, and yield the indices as they finish.

    The threads share torch's cores and record no gradient. On an error, or when closed, each ends its step and stops.
    """
    if count == 1:
        for index in indices:
            list(steps(index))
            yield index
        return
    cores, stop, pools = torch.get_num_threads(), threading.Event(), dict[int, Pool]()

    def work(index: int) -> int:
        torch.set_num_threads(cores // count)
        # A NUFFT plan serves one thread at a time.
        with torch.no_grad(), sharing(pools.setdefault(threading.get_ident(), Pool())):
            for _ in steps(index):
                if stop.is_set():
                    break
        return index

    executor = ThreadPoolExecutor(count)
    try:
        for finished in as_completed([executor.submit(work, index) for index in indices]):
            yield finished.result()
    finally:
        stop.set()
        executor.shutdown(cancel_futures=True)
        torch.set_num_threads(cores)
