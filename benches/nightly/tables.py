"""The tables of the nightly jobs. Each fact table has a folder for each of three nights, and one with even keys."""

from pathlib import Path

import duckdb

FILES = 8
# For each date, which key is hot. The third night has another one, and the last has none.
NIGHTS = {"2026-03-01": 7, "2026-03-02": 7, "2026-03-03": 23}
EVEN_NIGHT = "2026-03-04"


def _pick(salt: int, *options: str) -> str:
    return f"{list(options)}[1 + (hash(i, {salt}) % {len(options)})::int]"


TIME = "timestamptz '{day} 00:00:00' + to_microseconds((hash(i, 9) % 86400000000)::bigint)"
MONEY = "((hash(i, 8) % 50000) / 100)::decimal(9, 2)"
# For each fact table: the hot key's share in percent, the number of other keys, and its columns. `k` is the key. A
# number of keys below 1 is a share of the rows.
FACTS: dict[str, tuple[int, float, str]] = {
    "page_views": (
        35,
        0.1,
        f"""i view_id, k visitor_id, (hash(i, 2) % 60000)::bigint page_id, {TIME} viewed_at,
        {TIME} + to_seconds(n % 7) received_at, {_pick(3, "phone", "desktop", "tablet")} device,
        (hash(i, 4) % 300)::int seconds_on_page""",
    ),
    "postings": (
        50,
        0.15,
        f"""n posting_id, k account_id, {TIME} posted_at, {_pick(2, "EUR", "EUR", "USD", "GBP")} currency,
        'ref-' || left(md5(n::varchar), 12) reference, {_pick(3, "debit", "credit")} direction, {MONEY} amount,
        if(hash(n, 4) % 50 = 0, 'rejected', 'booked') status""",
    ),
    "impressions": (
        40,
        0.1,
        f"""n impression_id, k placement_id, (hash(n, 2) % 500)::bigint advertiser_id, {TIME} served_at,
        hash(n, 3) % 40 = 0 was_clicked, hash(n, 5) % 100 = 0 is_test,
        {_pick(4, "fox", "chrome", "safari")} || '/' || hash(n, 6) % 120 user_agent""",
    ),
    "scans": (
        30,
        0.2,
        f"""n scan_id, 'ean' || k barcode, (hash(n, 2) % 40)::int warehouse_id, (hash(n, 3) % 25)::int quantity,
        {TIME} scanned_at, 'op' || hash(n, 4) % 900 "operator" """,
    ),
    "requests": (
        60,
        2000,
        f"""n request_id, k tenant_id, {_pick(2, "/search", "/items", "/cart", "/login", "/health")} endpoint,
        if(hash(n, 3) % 80 = 0, 503, 200) status_code, (hash(n, 4) % 90000)::bigint queue_micros,
        (hash(n, 5) % 4000000)::bigint work_micros, (hash(n, 6) % 70000)::bigint response_bytes""",
    ),
    "parcels": (
        55,
        100,
        f"""n parcel_id, (hash(n, 2) % 120000)::bigint customer_id, 'C' || k destination, (hash(n, 3) % 9000)::int grams,
        {MONEY} declared_value, {TIME} handed_over_at, hash(n, 4) % 400 || ' ' || left(md5(n::varchar), 10) || ' road' address""",
    ),
}
# For each other table: its rows, or their share of a fact table's, and its columns. Those with `dt` have all dates.
DIMENSIONS: dict[str, tuple[float, str]] = {
    "pages": (
        60000,
        f"i page_id, {_pick(1, 'news', 'shop', 'help')} section, md5(i::varchar) title, i % 90 = 0 is_checkout",
    ),
    "account_versions": (
        0.2,
        f"""i * 3 // 4 account_id, left(md5(i::varchar), 14) holder, {_pick(1, "basic", "gold")} tier,
        {MONEY} opening_balance, date '2025-01-01' + (i % 300)::int valid_from""",
    ),
    "exchange_rates": (3, "['EUR', 'USD', 'GBP'][i + 1] currency, (1 + i / 8)::decimal(6, 4) rate"),
    "placement_prices": (
        0.1,
        f"""i placement_id, 'site-' || left(md5(i::varchar), 10) publisher, {MONEY} price_per_thousand,
        ((hash(i, 2) % 90) / 100)::decimal(4, 2) price_per_click""",
    ),
    "advertisers": (500, "i advertiser_id, 'brand ' || i \"name\", ((i % 5) / 20)::decimal(3, 2) discount"),
    "articles": (
        0.2,
        "'EAN' || (i + 3) barcode, md5(i::varchar) description, (hash(i) % 900)::int unit_weight, i % 60 = 0 is_discontinued",
    ),
    "warehouses": (40, "i::int warehouse_id, 'city ' || i city"),
    "tenants": (
        2000,
        f'i tenant_id, \'tenant \' || i "name", {_pick(1, "free", "paid")} "plan", 3900000 + i * 90 promised_micros',
    ),
    "cancellations": (0.005, "i * 150 parcel_id"),
    "customers": (120000, "i customer_id, left(md5(i::varchar), 16) full_name, i % 9 = 0 is_business"),
}
DAILY = {"placement_prices", "cancellations"}


def _count(size: float, rows: int) -> int:
    return int(size if size >= 1 else size * rows)


def write(folder: Path, rows: int) -> None:
    connection = duckdb.connect()
    connection.sql("set timezone = 'UTC'")

    def save(query: str, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        connection.sql(f"copy ({query}) to '{path}'")

    for name, (size, columns) in DIMENSIONS.items():
        for part in [f"dt={day}" for day in [*NIGHTS, EVEN_NIGHT]] if name in DAILY else [""]:
            save(f"select {columns} from range({_count(size, rows)}) t(i)", folder / name / part / "0.parquet")
    for name, (percent, keys, columns) in FACTS.items():
        for day, hot in {**NIGHTS, EVEN_NIGHT: None}.items():
            other = f"hash(i, '{day}') % {_count(keys, rows)}"
            key = other if hot is None else f"if(hash(i, 1, '{day}') % 100 < {percent}, {hot}, {other})"
            for file in range(FILES):
                # Every thirtieth row has the `i` of the one before, as a second delivery would.
                numbers = f"select n, n - (n % 30 = 1)::int i from range({file * rows // FILES}, {(file + 1) * rows // FILES}) t(n)"
                query = f"select {columns.format(day=day)} from (select *, ({key})::bigint k from ({numbers}))"
                save(query, folder / name / f"dt={day}" / f"{file}.parquet")
