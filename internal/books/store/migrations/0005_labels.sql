-- A subject can be one value of a label. Its id is as in team=red.
ALTER TABLE {{table "tg_subjects"}}
    MODIFY COLUMN kind Enum8('account' = 0, 'key' = 1, 'user' = 2, 'ip' = 3, 'origin' = 4, 'label' = 5, 'checkpoint' = -1, 'policy' = -2, 'receipt' = -3);

ALTER TABLE {{table "tg_nodes"}} ADD COLUMN IF NOT EXISTS trouble String;

CREATE OR REPLACE VIEW {{table "nodes"}} AS
SELECT name, reported, nullIf(n.cache_age_ms, -1) AS cache_age_ms, spool_records, spool_bytes, policy_version, stopped,
    greatest(reads, 1) AS policy_level, clock_ahead_ms, trouble
FROM {{database}}.tg_nodes AS n FINAL;
