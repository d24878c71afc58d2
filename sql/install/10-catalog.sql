\echo Use "CREATE EXTENSION pg_aic" to load this file. \quit

-- No ordinary role may use this schema. They see their own rows through the views below.
CREATE SCHEMA aic_private;
COMMENT ON SCHEMA aic_private IS 'The tables and triggers behind pg_aic';

-- A row cannot depend on a role, so an empty function stands in: the rule sets and log entries
-- that name it belong to its owner. DROP ROLE, REASSIGN OWNED and pg_dump then just work.
CREATE SEQUENCE aic_private.anchor_numbers;

CREATE VIEW aic_private.anchors AS
SELECT proname AS anchor, proowner AS owner
FROM pg_catalog.pg_proc
WHERE pronamespace = 'aic_private'::regnamespace AND proname ~ '^rule_set_owner_\d+$';

CREATE TABLE aic_private.rule_sets (
    name text COLLATE "C" PRIMARY KEY,
    anchor name NOT NULL,
    search_path text[] NOT NULL,
    time_zone text NOT NULL,
    date_style text NOT NULL,
    costs text[] NOT NULL,
    mode text NOT NULL DEFAULT 'off' CHECK (mode IN ('off', 'repair', 'reject', 'warn')),
    semantics text NOT NULL DEFAULT 'justified',
    on_tie text NOT NULL DEFAULT 'error' CHECK (on_tie IN ('error', 'first', 'keep_writes')),
    max_actions int DEFAULT 10000,
    validate boolean NOT NULL DEFAULT true,
    lc_monetary text NOT NULL
);

-- No foreign keys here: a parallel restore fills these tables in any order.
CREATE TABLE aic_private.rules (
    rule_set text COLLATE "C" NOT NULL,
    position int NOT NULL,
    name text NOT NULL,
    definition text NOT NULL,
    PRIMARY KEY (rule_set, position)
);

CREATE SEQUENCE aic_private.log_ids;

CREATE TABLE aic_private.log (
    id bigint PRIMARY KEY DEFAULT nextval('aic_private.log_ids'),
    rule_set text COLLATE "C" NOT NULL,
    anchor name NOT NULL,
    applied_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    applied_by name NOT NULL,
    at_commit boolean NOT NULL,
    semantics text,
    cost bigint NOT NULL,
    undoes bigint,
    orphans bigint
);
CREATE INDEX ON aic_private.log (undoes) WHERE undoes IS NOT NULL;

CREATE TABLE aic_private.log_actions (
    log_id bigint NOT NULL,
    position int NOT NULL,
    op text NOT NULL,
    "table" text NOT NULL,
    rule text,
    old_row jsonb,
    new_row jsonb,
    stamped text[]
);
CREATE INDEX ON aic_private.log_actions (log_id);

-- Its one row carries the deferred trigger that runs the check at commit.
CREATE TABLE aic_private.commit_hook ();
INSERT INTO aic_private.commit_hook DEFAULT VALUES;

SELECT pg_catalog.pg_extension_config_dump('aic_private.anchor_numbers', '');
SELECT pg_catalog.pg_extension_config_dump('aic_private.rule_sets', '');
SELECT pg_catalog.pg_extension_config_dump('aic_private.rules', '');
SELECT pg_catalog.pg_extension_config_dump('aic_private.log_ids', '');
SELECT pg_catalog.pg_extension_config_dump('aic_private.log', '');
SELECT pg_catalog.pg_extension_config_dump('aic_private.log_actions', '');

CREATE VIEW aic_rule_sets WITH (security_barrier) AS
SELECT name, owner::regrole, mode, semantics, on_tie, max_actions, validate, costs, search_path,
       time_zone, date_style, lc_monetary
FROM aic_private.rule_sets JOIN aic_private.anchors USING (anchor)
WHERE pg_has_role(owner, 'USAGE');

CREATE VIEW aic_rules WITH (security_barrier) AS
SELECT rule_set, position, name, definition
FROM aic_private.rules
WHERE rule_set IN (SELECT name FROM aic_rule_sets);

CREATE VIEW aic_log WITH (security_barrier) AS
SELECT id, rule_set, applied_at, applied_by, at_commit, semantics, cost, undoes
FROM aic_private.log
WHERE anchor IN (SELECT anchor FROM aic_private.anchors WHERE pg_has_role(owner, 'USAGE'));

CREATE VIEW aic_log_actions WITH (security_barrier) AS
SELECT log_id, position, op, "table", rule, old_row, new_row
FROM aic_private.log_actions
WHERE log_id IN (SELECT id FROM aic_log);

GRANT SELECT ON aic_rule_sets, aic_rules, aic_log, aic_log_actions TO PUBLIC;
GRANT DELETE ON aic_log TO PUBLIC;

COMMENT ON VIEW aic_rule_sets IS 'The rule sets that you may use, and how each is enforced';
COMMENT ON VIEW aic_rules IS 'The rules of the rule sets that you may use';
COMMENT ON VIEW aic_log IS 'Applied repairs and undos. DELETE prunes them with their actions';
COMMENT ON VIEW aic_log_actions IS 'The rows that each entry of aic_log changed';
COMMENT ON VIEW aic_private.anchors IS 'The functions whose owners own rule sets and log entries';
COMMENT ON TABLE aic_private.rule_sets IS 'All rule sets';
COMMENT ON TABLE aic_private.rules IS 'All rules, as text with qualified names';
COMMENT ON TABLE aic_private.log IS 'All applied repairs and undos';
COMMENT ON TABLE aic_private.log_actions IS 'The whole old and new rows of each log entry';
COMMENT ON TABLE aic_private.commit_hook IS 'Carries the trigger that checks rules at commit';
COMMENT ON SEQUENCE aic_private.anchor_numbers IS 'Numbers the functions of aic_private.anchors';
COMMENT ON SEQUENCE aic_private.log_ids IS 'Numbers the log entries';
