-- Times in columns named *_ms are milliseconds since 1970.

-- One row for each event log. The service adds those of older logs when it starts.
CREATE TABLE runs (
    seq             INTEGER PRIMARY KEY,
    log_id          TEXT NOT NULL UNIQUE REFERENCES event_logs (id) ON DELETE CASCADE,
    application_id  TEXT NOT NULL,
    -- Two logs of the very same run have the same identity.
    identity        TEXT NOT NULL,
    started_ms      INTEGER NOT NULL,
    seconds         REAL NOT NULL,
    seconds_lost    REAL NOT NULL,
    idle_core_hours REAL NOT NULL,
    -- Null for a log that was sent by a client. Only the others are deleted after a time.
    watched_ms      INTEGER,
    summary_json    TEXT NOT NULL
);
CREATE INDEX runs_by_application ON runs (application_id, started_ms);
CREATE INDEX runs_by_identity ON runs (identity);
CREATE INDEX runs_by_age ON runs (watched_ms) WHERE watched_ms IS NOT NULL;

-- Of several logs of one run, the longest counts.
CREATE VIEW distinct_runs AS
SELECT * FROM runs WHERE NOT EXISTS (
    SELECT 1 FROM runs other WHERE other.identity = runs.identity AND (other.seconds, other.seq) > (runs.seconds, runs.seq)
);

-- Worked out from the runs, so that the ranking is one short read.
CREATE TABLE applications (
    id           TEXT PRIMARY KEY,
    name         TEXT NOT NULL,
    seconds_lost REAL NOT NULL,
    summary_json TEXT NOT NULL
);
CREATE INDEX applications_by_loss ON applications (seconds_lost DESC, name, id);

-- Those whose runs have changed since. A crash leaves them here, so that no alert is lost.
CREATE TABLE stale_applications (id TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TRIGGER run_added AFTER INSERT ON runs BEGIN
    INSERT OR IGNORE INTO stale_applications VALUES (NEW.application_id);
END;
CREATE TRIGGER run_deleted AFTER DELETE ON runs BEGIN
    INSERT OR IGNORE INTO stale_applications VALUES (OLD.application_id);
END;

CREATE TABLE alerts (
    seq            INTEGER PRIMARY KEY AUTOINCREMENT,
    id             TEXT NOT NULL UNIQUE,
    application_id TEXT NOT NULL REFERENCES applications (id) ON DELETE CASCADE,
    change_json    TEXT NOT NULL,
    created_at     TEXT NOT NULL
);
CREATE INDEX alerts_by_application ON alerts (application_id, seq);

-- The alerts that a --notify address has yet to accept.
CREATE TABLE deliveries (
    -- A hash, since the address of a webhook is its secret.
    receiver  TEXT NOT NULL,
    alert_seq INTEGER NOT NULL REFERENCES alerts (seq) ON DELETE CASCADE,
    PRIMARY KEY (receiver, alert_seq)
) WITHOUT ROWID;

-- What has been read of each watched source. A row outlives its event log, which is then not read again.
CREATE TABLE source_logs (
    source      TEXT NOT NULL,
    name        TEXT NOT NULL,
    -- It changes when the log does.
    version     TEXT NOT NULL,
    log_id      TEXT NOT NULL,
    -- How often it has been read or tried.
    tries       INTEGER NOT NULL,
    tried_ms    INTEGER NOT NULL,
    error       TEXT,
    -- Null unless the error may pass.
    next_try_ms INTEGER,
    PRIMARY KEY (source, name)
) WITHOUT ROWID;
