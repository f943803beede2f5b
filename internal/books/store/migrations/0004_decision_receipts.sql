-- The parts of tg_decisions have receipts too, so that no alert is passed over.
CREATE OR REPLACE VIEW {{table "decisions"}} AS
SELECT time, account, scope, subject, type, reason, detail, cause, cause_id, partition, position, ordinal
FROM {{database}}.tg_decisions FINAL WHERE type != '';
