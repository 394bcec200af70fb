"""Progress bars, shown only on a terminal and only for work that takes a while."""

from tqdm import tqdm


def progress_bar(description: str, total: int, delay: float = 1.5) -> tqdm:
    return tqdm(desc=description, total=total, disable=None, delay=delay, leave=False)
