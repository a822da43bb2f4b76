"""Joins and aggregates: against the peers, and at other sizes, limits and engines."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from benches import peers
from benches.measure import Bench, Contender, Timing, geomean, in_turns, table, time_job
from benches.workloads import AGGREGATES, JOINS, Loaded, load
from checks.service import JOIN_STRATEGIES, Json, cluster, serve

Results = dict[str, dict[str, Timing]]


@contextmanager
def unskew(loaded: Loaded, specs: list[Json], *flags: str) -> Iterator[Contender]:
    """A process of its own, so that its peak memory is this work's and it has no profile cached."""
    with loaded.own_data() as data, serve(data, *flags) as service:
        yield lambda number, check: time_job(service, specs[number], check)


def ours(loaded: Loaded, specs: list[Json], *flags: str, check: bool = True) -> Timing:
    with unskew(loaded, specs, *flags) as run:
        return in_turns({"unskew": run}, len(specs), check)["unskew"]


def side_by_side(bench: Bench, spark: peers.Spark | None, loaded: Loaded, task: str, specs: Json) -> dict[str, Timing]:
    everyone = {name: unskew(loaded, own) for name, own in specs.items()}
    everyone |= {name: peers.peer(name, spark, task, loaded.left, loaded.right, bench.folder) for name in peers.NAMES}
    with ExitStack() as stack:
        started = {name: stack.enter_context(own) for name, own in everyone.items() if name not in bench.without}
        timings = in_turns(started, bench.runs + 1)
    assert len({timing.checksum for timing in timings.values()}) == 1, f"the results of {task} differ: {timings}"
    return timings


def compare(what: str, results: Results) -> None:
    engines = list(next(iter(results.values())))

    def show(title: str, value: Callable[[Timing], float | None], mean: bool = False) -> None:
        shown = [engine for engine in engines if all(value(row[engine]) for row in results.values())]
        rows: list[list[object]] = [[name, *(value(row[engine]) for engine in shown)] for name, row in results.items()]
        if mean:
            rows.append(["geometric mean", *(geomean(value(row[e]) or 0 for row in results.values()) for e in shown)])
        table(f"{what}: {title}", ["", *shown], rows)

    show("wall time, s", lambda timing: timing.seconds, mean=True)
    show("slowest partition, ms", lambda timing: timing.slowest_ms)
    show("peak memory, MiB", lambda timing: timing.peak_mib, mean=True)
    show("result, MiB", lambda timing: timing.result_mib)
    rows = []
    for name, row in results.items():
        auto, none = row["auto"], row["none"]
        times = [none.step["time_imbalance"], auto.step["time_imbalance"]]
        rows.append([name, auto.step["strategy"], *times, auto.run["profile_ms"]])
    table(f"{what}: slowest partition over the mean", ["", "auto picks", "none", "auto", "profiling, ms"], rows)


def joins(bench: Bench) -> None:
    spark, results = None if "Spark" in bench.without else peers.Spark(bench.folder), {}
    for shape, kind in JOINS.items():
        loaded = load(bench.folder, shape, bench.rows, bench.runs + 1)
        specs = {strategy: loaded.joins(kind, strategy) for strategy in ("auto", *JOIN_STRATEGIES)}
        results[shape] = side_by_side(bench, spark, loaded, kind, specs)
        shutil.rmtree(loaded.data)
    compare("Joins", results)
    if spark:
        spark.session.stop()


def aggregates(bench: Bench) -> None:
    spark, results = None if "Spark" in bench.without else peers.Spark(bench.folder), {}
    loaded = load(bench.folder, "one hot", bench.rows, bench.runs + 1)
    for function in AGGREGATES:
        specs = {strategy: loaded.aggregates(function, strategy) for strategy in ("auto", "none", "two_phase")}
        results[function] = side_by_side(bench, spark, loaded, function, specs)
    compare("Aggregates", results)
    if spark:
        spark.session.stop()


def balance(bench: Bench) -> None:
    sizes = [(bench.rows // 5, 64), (bench.rows, 64), (bench.rows, 1000)]
    rows = []
    for shape, kind in JOINS.items():
        loaded = {size: load(bench.folder, shape, size, 1) for size in {size for size, _ in sizes}}
        for size, partitions in sizes:
            timing = ours(loaded[size], loaded[size].joins(kind, partitions=partitions, broadcast_limit=0), check=False)
            plain = timing.plan["candidates"][0]["predicted_imbalance"]
            copied = f"{timing.step['copied_rows'] / (size * 1.2):.2%}"
            imbalances = [plain, timing.plan["predicted_imbalance"], timing.step["imbalance"]]
            rows.append([shape, size, partitions, timing.step["strategy"], *imbalances, copied, timing.seconds])
        for own in loaded.values():
            shutil.rmtree(own.data)
    header = ["", "left rows", "partitions", "auto picks", "none, predicted", "predicted", "measured", "copied", "s"]
    table("Imbalance under auto, with broadcast_limit 0", header, rows)


def scaling(bench: Bench) -> None:
    sizes, rows = [bench.rows // 10, bench.rows], []
    for shape, kind in JOINS.items():
        loaded = [load(bench.folder, shape, size, bench.runs + 1) for size in sizes]
        with unskew(loaded[0], loaded[0].joins(kind)) as small, unskew(loaded[1], loaded[1].joins(kind)) as large:
            timings = in_turns({"small": small, "large": large}, bench.runs + 1, check=False)
        seconds = [timing.seconds for timing in timings.values()]
        rows.append([shape, *seconds, seconds[1] / seconds[0]])
        for own in loaded:
            shutil.rmtree(own.data)
    table("Ten times the rows, under auto", ["", *(f"{size:,} rows, s" for size in sizes), "ratio"], rows)


def memory(bench: Bench) -> None:
    loaded = load(bench.folder, "one hot", bench.rows * 6, 1)
    rows = []
    work = {
        "join, auto": loaded.joins("inner"),
        "count_distinct by key": loaded.aggregates("count_distinct", "auto"),
    }
    for name, specs in work.items():
        free, limited = ours(loaded, specs), ours(loaded, specs, "--memory-limit", "256MiB")
        assert free.checksum == limited.checksum
        rows.append([name, limited.seconds, limited.peak_mib, free.seconds, free.peak_mib])
    header = ["", "256 MiB limit, s", "peak MiB", "default limit, s", "peak MiB"]
    table(f"One hot key, {bench.rows * 6:,} left rows", header, rows)


def on_cluster(bench: Bench) -> None:
    rows, ratios = [], []
    with cluster(executors=2, slots=1) as address:
        for shape, kind in JOINS.items():
            loaded = load(bench.folder, shape, bench.rows, bench.runs + 1)
            auto, none = (loaded.joins(kind, strategy, broadcast_limit=0) for strategy in ("auto", "none"))
            everyone = {
                "auto": unskew(loaded, auto, "--cluster", address),
                "none": unskew(loaded, none, "--cluster", address),
                "embedded": unskew(loaded, auto),
            }
            with ExitStack() as stack:
                timings = in_turns({name: stack.enter_context(own) for name, own in everyone.items()}, bench.runs + 1)
            assert len({timing.checksum for timing in timings.values()}) == 1
            ratios.append(timings["auto"].seconds / timings["embedded"].seconds)
            rows.append(
                [shape, *(timing.seconds for timing in timings.values()), ratios[-1], timings["auto"].step["imbalance"]]
            )
            shutil.rmtree(loaded.data)
    header = ["", "auto, s", "none, s", "embedded auto, s", "auto / embedded", "imbalance, auto"]
    table("Two executors with one slot each", header, [*rows, ["geometric mean", None, None, None, geomean(ratios)]])
