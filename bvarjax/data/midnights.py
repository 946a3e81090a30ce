"""Local midnights that were stored as UTC. East of Greenwich they lie in the day before."""

from collections.abc import Sequence
from datetime import date, timedelta

DAY, _HOUR = timedelta(1), 3600
# Midnight in Tonga, as an hour of UTC. Times with no zone raise a doubt only late in the evening.
_EARLIEST, _EVENING = 10, 20
_FRIDAY, _SUNDAY, _ENOUGH = 4, 6, 6


def _may_be_midnights(seconds: Sequence[int], is_utc: bool) -> bool:
    """Whether all times are one late hour, give or take summer time."""
    is_late = min(seconds) >= (_EARLIEST if is_utc else _EVENING) * _HOUR
    return (
        is_late and max(seconds) - min(seconds) <= 2 * _HOUR and not any(x % 900 for x in seconds)
    )


def are_evenings_before(days: Sequence[date], seconds: Sequence[int], is_utc: bool) -> bool:
    """Whether the calendar proves that each time stamp means the next day."""
    if len(days) < _ENOUGH or not _may_be_midnights(seconds, is_utc):
        return False
    weekdays, has_summer = {day.weekday() for day in days}, len(set(seconds)) > 1
    if all((day + DAY).day == 1 for day in days):  # No market closes on a Sunday evening.
        return has_summer or (is_utc and max(weekdays) > _FRIDAY)
    if len(weekdays) > 2 and _SUNDAY in weekdays and _FRIDAY not in weekdays:
        return True
    return len(weekdays) in (1, 7) and set(seconds) == {22 * _HOUR, 23 * _HOUR}


def may_be_evenings_before(days: Sequence[date], seconds: Sequence[int], is_utc: bool) -> bool:
    """Whether the time stamps may mean the next month, though nothing proves it."""
    could = _may_be_midnights(seconds, is_utc) and all((day + DAY).day == 1 for day in days)
    return could and not are_evenings_before(days, seconds, is_utc)
