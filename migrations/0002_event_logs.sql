-- An event log is kept only as its diagnosis. The uploaded file, with its properties, is not.
CREATE TABLE event_logs (
    seq           INTEGER PRIMARY KEY AUTOINCREMENT,
    id            TEXT NOT NULL UNIQUE,
    name          TEXT,
    diagnosis     TEXT NOT NULL,
    overview_json TEXT NOT NULL,
    created_at    TEXT NOT NULL
);

CREATE TABLE event_log_stages (
    log_id     TEXT NOT NULL REFERENCES event_logs (id) ON DELETE CASCADE,
    -- 0 is the worst.
    rank       INTEGER NOT NULL,
    stage      INTEGER NOT NULL,
    attempt    INTEGER NOT NULL,
    stage_json TEXT NOT NULL,
    -- How to find its keys in data. Null if the log names none.
    trail_json TEXT,
    -- JSON lines under zstd. Last, so that reading the columns above never reads past it.
    tasks      BLOB NOT NULL,
    UNIQUE (log_id, rank),
    UNIQUE (log_id, stage, attempt)
);
