"""Independent jobs, such as the points of a sweep or the games of a scenario set, spread over workers."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from typing import TypeVar

from stackgrid.errors import StackgridError, warn
from stackgrid.market.transports.parcels import unwrap
from stackgrid.market.transports.pool import ADVICE, Pool

Item = TypeVar("Item")
Value = TypeVar("Value")


def map_jobs(
    function: Callable[[Item], Value],
    items: Iterable[Item],
    workers: int = 1,
    scheduler: str | None = None,
    name: Callable[[Item], str] = str,
) -> Iterator[tuple[int, Value]]:
    """Each item's position and result, as they finish. With one worker and no scheduler, they run here and in order.

    A job whose worker is lost runs once more. If that worker is lost too, the error gives the job's `name`.
    """
    if workers == 1 and scheduler is None:
        yield from enumerate(map(function, items))
        return
    waiting, retried = deque(enumerate(items)), set()
    running: dict[Future[bytes], tuple[int, int, Item]] = {}
    with closing(Pool(workers, scheduler)) as pool:
        while waiting or running:
            busy = {lane for lane, _, _ in running.values()}
            for lane in range(pool.size):
                if waiting and lane not in busy:
                    index, item = waiting.popleft()
                    running[pool.submit(lane, function, item)] = lane, index, item
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                _, index, item = running.pop(future)
                if not isinstance(lost := future.exception(), ConnectionError):
                    yield index, unwrap(future.result())
                elif index in retried:
                    raise StackgridError(f"Two workers were lost on {name(item)}: {lost}. {ADVICE}")
                else:
                    warn(f"A worker was lost on {name(item)}: {lost}. Another takes its place.")
                    retried.add(index)
                    waiting.appendleft((index, item))
