"""A progress bar for a search."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[str, float], None]  # takes the name and the value of what is being lowered


@contextmanager
def reporter(task: str, shown: bool) -> Iterator[Report]:
    if not shown:
        yield lambda name, value: None
        return
    from tqdm import tqdm

    with tqdm(desc=task, unit=" steps") as bar:

        def report(name: str, value: float) -> None:
            bar.set_postfix_str(f"{name} {value:.9g}", refresh=False)
            bar.update()

        yield report
