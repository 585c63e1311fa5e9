-- SPDX-License-Identifier: GPL-2.0
-- Times are seconds since 1970, and delays are microseconds. A bucket begins at its start, and lasts
-- 1 s, 10 s, a minute, an hour, a day or 30 days at the levels 0 to 5.
-- A kind is 0 for devices and 1 for classes. A way is 0 for uploads and 1 for downloads.

CREATE TABLE links (
    level INTEGER, start INTEGER, interface TEXT, way INTEGER,
    millis INTEGER NOT NULL,  -- how long it was watched
    bytes INTEGER NOT NULL,
    packets INTEGER NOT NULL,
    drops INTEGER NOT NULL,
    marks INTEGER NOT NULL,
    peak INTEGER NOT NULL,    -- the bytes of its busiest second
    allowed INTEGER NOT NULL, -- the bytes that the shaper's rate allowed
    waited REAL NOT NULL,     -- the sum of the packets' delays in the qdisc
    probed INTEGER NOT NULL,  -- the milliseconds for which the delay beyond the shaper is known
    beyond REAL NOT NULL,     -- the sum of that delay over them
    worst INTEGER NOT NULL,   -- both delays together, in the worst second
    PRIMARY KEY (level, start, interface, way)
) WITHOUT ROWID;

CREATE TABLE owners (
    id INTEGER PRIMARY KEY,  -- above 0 for a device, and below for a class
    interface TEXT NOT NULL,
    key TEXT NOT NULL,       -- a MAC address, an IP address, "router", or a class's id
    name TEXT NOT NULL,
    addresses TEXT NOT NULL, -- the latest first, with spaces between
    parent TEXT NOT NULL,    -- the name of the class above
    is_group INTEGER NOT NULL, -- whether it has classes below it, whose bytes it includes
    seen INTEGER NOT NULL,
    bytes INTEGER NOT NULL
);

CREATE TABLE usage (
    kind INTEGER, level INTEGER, start INTEGER, owner INTEGER,
    upload INTEGER NOT NULL,
    download INTEGER NOT NULL,
    PRIMARY KEY (kind, level, start, owner)
) WITHOUT ROWID;

-- The buckets of usage that have only the busiest owners.
CREATE TABLE thinned (
    kind INTEGER, level INTEGER, start INTEGER,
    PRIMARY KEY (kind, level, start)
) WITHOUT ROWID;

-- A level has nothing from before this start. The links' have the kind 2.
CREATE TABLE horizons (
    kind INTEGER, level INTEGER,
    start INTEGER NOT NULL,
    PRIMARY KEY (kind, level)
) WITHOUT ROWID;

CREATE TABLE events (
    time INTEGER NOT NULL,
    interface TEXT NOT NULL, -- empty if it concerns all
    kind TEXT NOT NULL,
    text TEXT NOT NULL
);

-- In memory only: each interface's status and its qdiscs' last counters, as JSON.
CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
