"""The time and memory of reading a large GPS export.

This module imports only the readers, since the solvers' libraries would add 100 MB to the measured peak.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from time import perf_counter

import numpy as np

from dsg.benchmarks.measurement import (
    BenchmarkOptions,
    BenchmarkRows,
    Measures,
    compare_sizes,
    create_temporary_directory,
    measure_call,
)
from dsg.io.security_games import from_sites
from dsg.patrol.records.logs import read_logs
from scenarios.model.coverage import CoverageGame

SOUTHWEST_CORNER = np.array([24.0, -19.5])  # longitude and latitude
SIDE_DEGREES = 0.2
COLLAR_COUNT = 10


def benchmark_fix_reading(options: BenchmarkOptions) -> BenchmarkRows:
    fix_counts = options.select_size((100_000, 1_000_000), (2000,))
    with create_temporary_directory() as directory:
        for description, write, read in (
            ("points", _write_csv, _read_as_points),
            ("patrols", _write_csv, _read_as_patrols),
            ("patrols, from GPX tracks", _write_gpx, _read_as_patrols),
        ):
            rows = [
                (
                    f"{count:,} fixes as {description}",
                    options.run_isolated(_time_reading, read, write(directory, count)),
                )
                for count in fix_counts
            ]
            yield from compare_sizes(rows)


def _generate_fixes(count: int) -> Iterator[tuple[int, str, float, float]]:
    """Yield (collar, time, longitude, latitude) from two years of random walks, with distinct times and positions."""
    rng = np.random.default_rng(0)
    walks = rng.normal(0, 0.002, (COLLAR_COUNT, count // COLLAR_COUNT, 2)).cumsum(axis=1).reshape(-1, 2)
    points = SOUTHWEST_CORNER + np.abs((walks + rng.uniform(0, SIDE_DEGREES, 2)) % (2 * SIDE_DEGREES) - SIDE_DEGREES)
    seconds = np.sort(rng.integers(2 * 365 * 86_400, size=(COLLAR_COUNT, count // COLLAR_COUNT))).ravel()
    times = (np.datetime64("2030-01-01") + seconds.astype("m8[s]")).astype(str)
    for row, (time, (east, north)) in enumerate(zip(times, points.tolist(), strict=True)):
        yield row * COLLAR_COUNT // count, time, east, north


@cache
def _write_csv(directory: Path, count: int) -> Path:
    """Write `count` fixes with the columns of a Movebank export."""
    with (path := directory / f"{count}.csv").open("w", encoding="utf-8") as file:
        file.write("event-id,visible,timestamp,location-long,location-lat,sensor-type,individual-local-identifier\n")
        for row, (collar, time, east, north) in enumerate(_generate_fixes(count)):
            file.write(f"{10**9 + row},true,{time.replace('T', ' ')}.000,{east:.7f},{north:.7f},gps,collar {collar}\n")
    return path


def _write_gpx(directory: Path, count: int) -> Path:
    with (path := directory / f"{count}.gpx").open("w", encoding="utf-8") as file:
        file.write('<gpx version="1.1" creator="dsg" xmlns="http://www.topografix.com/GPX/1/1">\n')
        for _, fixes in groupby(_generate_fixes(count), itemgetter(0)):
            file.write("<trk><trkseg>\n")
            for _, time, east, north in fixes:
                file.write(f'<trkpt lat="{north:.7f}" lon="{east:.7f}"><ele>912</ele><time>{time}Z</time></trkpt>\n')
            file.write("</trkseg></trk>\n")
        file.write("</gpx>\n")
    return path


def _read_as_points(path: Path) -> None:
    from_sites(points=path, grid="1km", teams=3)


def _read_as_patrols(path: Path) -> None:
    east, north = (SOUTHWEST_CORNER + np.indices((20, 20)).reshape(2, -1).T * SIDE_DEGREES / 20).T
    game = from_sites({"longitude": east, "latitude": north, "value": np.ones(len(east))}, teams=3).game
    assert isinstance(game, CoverageGame)
    read_logs(game, path, {"date": ["2030-06-15"], "site": [game.sites[0]]})


def _time_reading(read: Callable[[Path], None], path: Path) -> Measures:
    return {"seconds": measure_call(read, path, clock=perf_counter)[1]}
