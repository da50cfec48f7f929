"""The iterations at which a chain's imputations are drawn."""

import bisect

LEAST_GROWTH = 0.3  # of a run, in one more round; less would seldom change a check's verdict


def spaced(after: int, gap: int, count: int) -> list[int]:
    return [after + gap * (k + 1) for k in range(count)]


def worth_holding(times: list[int], count: int) -> list[int]:
    """Those that would be used if the run stopped at the last, or after one more round.

    So a long run holds few more draws than it returns.
    """
    later = spaced(times[-1], max(int(times[-1] * LEAST_GROWTH) // count, 1), count)
    then = spread_out([at for at in times if at > later[-1] // 4] + later, count)
    return sorted({*spread_out(times, count), *then} - {*later})


def spread_out(times: list[int], count: int) -> list[int]:
    """`count` of the rising times, with the smallest gap between them as wide as it can be."""

    def latest(gap: int) -> list[int]:
        chosen = [times[-1]]
        for at in reversed(times[:-1]):
            if chosen[-1] - at >= gap:
                chosen.append(at)
        return chosen

    widest = bisect.bisect_left(range(times[-1]), True, key=lambda gap: len(latest(gap)) < count)
    return latest(widest - 1)[:count][::-1]
