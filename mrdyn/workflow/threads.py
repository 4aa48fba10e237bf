"""Several groups of slices at a time. On a CPU, one slice's operations are too small to share well among cores."""

import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from queue import SimpleQueue
from typing import TypeVar

import torch

_Item = TypeVar("_Item")
_Resource = TypeVar("_Resource")


def side_by_side(
    steps: Callable[[_Item, _Resource], Iterator[None]], items: Sequence[_Item], resources: Sequence[_Resource]
) -> Generator[_Item, None, None]:
    """Go through the `steps` of each item, and yield the items as they finish.

    There is one thread for each of the `resources`, and an item has one of those to itself while it is worked on.
    Several threads share the cores and record no gradient. On an error, or when closed, each stops after its step.
    """
    if len(resources) == 1:
        for item in items:
            list(steps(item, resources[0]))
            yield item
        return
    cores = torch.get_num_threads()
    stop = threading.Event()
    free: SimpleQueue[_Resource] = SimpleQueue()
    for resource in resources:
        free.put(resource)

    def work(item: _Item) -> _Item:
        torch.set_num_threads(cores // len(resources))
        resource = free.get()
        try:
            with torch.no_grad():
                for _ in steps(item, resource):
                    if stop.is_set():
                        break
        finally:
            free.put(resource)
        return item

    executor = ThreadPoolExecutor(len(resources))
    try:
        for finished in as_completed([executor.submit(work, item) for item in items]):
            yield finished.result()
    finally:
        stop.set()
        executor.shutdown(cancel_futures=True)
        torch.set_num_threads(cores)
