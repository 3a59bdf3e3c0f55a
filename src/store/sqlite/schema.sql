-- Format version 1. The low byte of a key or a position is its partition.

CREATE TABLE subscriptions (key INTEGER PRIMARY KEY, definition TEXT NOT NULL);

-- Apart from the definitions, so that counting an event rewrites only a short row.
CREATE TABLE ledgers (key INTEGER PRIMARY KEY, ledger TEXT NOT NULL);

CREATE TABLE tallies (
    subscription INTEGER NOT NULL,
    member TEXT NOT NULL,
    tally INTEGER NOT NULL,
    PRIMARY KEY (subscription, member)
) WITHOUT ROWID;

-- In the order of arrival and with no index, so that a commit touches few pages.
CREATE TABLE entries (
    position INTEGER PRIMARY KEY,
    subscription INTEGER NOT NULL,
    slot INTEGER NOT NULL,
    number INTEGER NOT NULL,
    accepted_at INTEGER NOT NULL,
    flags INTEGER NOT NULL,
    topic INTEGER NOT NULL,
    body BLOB NOT NULL
);

CREATE TABLE dead_letters (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    owner TEXT NOT NULL,
    subscription TEXT NOT NULL,
    buried_at INTEGER NOT NULL,
    size INTEGER NOT NULL,
    details TEXT NOT NULL,
    message BLOB NOT NULL
);
CREATE INDEX dead_letters_by_owner ON dead_letters (owner, id, size);
CREATE INDEX dead_letters_by_subscription ON dead_letters (subscription);
CREATE INDEX dead_letters_by_age ON dead_letters (buried_at);

CREATE TABLE seen_ids (at INTEGER PRIMARY KEY, digests BLOB NOT NULL);

CREATE TABLE records (
    namespace TEXT NOT NULL,
    key TEXT NOT NULL,
    value BLOB NOT NULL,
    UNIQUE (namespace, key)
);

-- One row.
CREATE TABLE state (restored INTEGER NOT NULL, probes INTEGER NOT NULL);
INSERT INTO state VALUES (0, 0);
