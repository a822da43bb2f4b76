-- Columns named *_json hold JSON whose fields are only ever added to.

-- Names this data directory's own folder in a shared object store.
CREATE TABLE instance (id TEXT NOT NULL);
INSERT INTO instance VALUES (lower(hex(randomblob(8))));

CREATE TABLE datasets (
    seq           INTEGER PRIMARY KEY AUTOINCREMENT,
    id            TEXT NOT NULL UNIQUE,
    name          TEXT NOT NULL UNIQUE,
    -- SQLite's own lower() knows only ASCII.
    lower_name    TEXT NOT NULL,
    table_json    TEXT NOT NULL,
    source_json   TEXT NOT NULL,
    warnings_json TEXT NOT NULL,
    created_at    TEXT NOT NULL
);
CREATE INDEX datasets_by_lower_name ON datasets (lower_name);

CREATE TABLE jobs (
    seq             INTEGER PRIMARY KEY AUTOINCREMENT,
    id              TEXT NOT NULL UNIQUE,
    status          TEXT NOT NULL,
    spec_json       TEXT NOT NULL,
    idempotency_key TEXT UNIQUE,
    -- The body as it was sent, kept only beside an idempotency key.
    request_json    TEXT,
    attempts        INTEGER NOT NULL DEFAULT 0,
    -- Attempts that ended with the process.
    crashes         INTEGER NOT NULL DEFAULT 0,
    created_at      TEXT NOT NULL,
    started_at      TEXT,
    finished_at     TEXT,
    error_json      TEXT,
    warnings_json   TEXT NOT NULL,
    summary_json    TEXT,
    result_json     TEXT,
    result_expired  INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX jobs_by_status ON jobs (status, seq);
CREATE INDEX jobs_with_results ON jobs (finished_at) WHERE result_json IS NOT NULL AND NOT result_expired;

-- No reference to datasets: a finished job outlives its inputs.
CREATE TABLE job_inputs (
    job_id     TEXT NOT NULL REFERENCES jobs (id) ON DELETE CASCADE,
    dataset_id TEXT NOT NULL,
    PRIMARY KEY (job_id, dataset_id)
) WITHOUT ROWID;

-- Apart from jobs, so that polling and listing never read them.
CREATE TABLE job_reports (
    job_id       TEXT PRIMARY KEY REFERENCES jobs (id) ON DELETE CASCADE,
    reports_json TEXT NOT NULL
);
