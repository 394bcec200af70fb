"""Progress bars with the time left, shown only on a terminal and only for work that takes a while."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

from tqdm import tqdm

from lgmm_ppl.support.threads import is_worker

Item = TypeVar("Item")


def progress_bar(description: str, total: int, delay: float = 1.5) -> tqdm:
    """A task on a worker thread, such as one bootstrap replicate, shows none of its own."""
    disable = True if is_worker() else None  # None leaves it to tqdm, which looks for a terminal
    return tqdm(desc=description, total=total, disable=disable, delay=delay, leave=False)


def with_progress(description: str, items: Sequence[Item]) -> Iterator[Item]:
    with progress_bar(description, len(items)) as bar:
        for item in items:
            yield item
            bar.update()
