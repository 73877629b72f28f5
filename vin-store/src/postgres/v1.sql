CREATE TABLE vin_format (version integer NOT NULL);
INSERT INTO vin_format VALUES (0);

CREATE TABLE vin_entries (
    space text COLLATE "C" NOT NULL,
    key bytea NOT NULL,
    value bytea NOT NULL,
    expires_at bigint,
    PRIMARY KEY (space, key)
) WITH (autovacuum_vacuum_scale_factor = 0.05);
CREATE INDEX vin_entries_expiry ON vin_entries (expires_at) WHERE expires_at IS NOT NULL;

-- Never removed by a node, so its absence shows that the table was emptied.
INSERT INTO vin_entries VALUES ('.sentinel', '', '', NULL);

CREATE FUNCTION vin_check() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM vin_entries WHERE space = '.sentinel' AND key = '') THEN
        RAISE data_corrupted USING MESSAGE = 'vin_entries has been emptied';
    END IF;
END $$;

-- One commit, as parallel arrays. A null value deletes. Where `checked`, the live value must be `expected`, and null
-- expects none. Returns the position (from 0) of the first condition that fails, or null if the writes were applied.
CREATE FUNCTION vin_commit(
    spaces text[], keys bytea[], new_values bytea[], expiries bigint[], checked boolean[], expected bytea[], at bigint
) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    bucket integer;
BEGIN
    PERFORM vin_check();
    -- An absent key has no row to lock, so keys are locked by hash. One order for everyone rules out deadlock, and a
    -- bounded number of buckets keeps a large commit within the server's lock table.
    FOR bucket IN SELECT DISTINCT hashtext(encode(k, 'hex')) & 2047 FROM unnest(keys) AS k ORDER BY 1 LOOP
        PERFORM pg_advisory_xact_lock(1986621025, bucket);
    END LOOP;
    FOR i IN 1 .. cardinality(keys) LOOP
        IF checked[i] AND expected[i] IS DISTINCT FROM (
            SELECT value FROM vin_entries
            WHERE space = spaces[i] AND key = keys[i] AND (expires_at IS NULL OR expires_at >= at)
        ) THEN
            RETURN i - 1;
        END IF;
    END LOOP;
    FOR i IN 1 .. cardinality(keys) LOOP
        IF new_values[i] IS NULL THEN
            DELETE FROM vin_entries WHERE space = spaces[i] AND key = keys[i];
        ELSE
            INSERT INTO vin_entries VALUES (spaces[i], keys[i], new_values[i], expiries[i])
            ON CONFLICT (space, key) DO UPDATE SET value = excluded.value, expires_at = excluded.expires_at;
        END IF;
    END LOOP;
    RETURN NULL;
END $$;
