\echo Use "CREATE EXTENSION pg_aic" to load this file. \quit

-- Ordinary roles cannot read the tables that hold rows. They see their own through views.
CREATE SCHEMA aic_private;
COMMENT ON SCHEMA aic_private IS 'The tables and triggers behind pg_aic';

-- A rule set is a view in its tables' schema, with a trigger whose argument is its definition.
-- OFFSET 0 keeps other conditions from reading the arguments of other triggers.
CREATE FUNCTION aic_private.rule_set() RETURNS trigger
LANGUAGE C AS 'MODULE_PATHNAME', 'aic_rule_set';

CREATE VIEW aic_private.definitions AS
SELECT relname AS anchor, relowner AS owner,
       convert_from(rtrim(tgargs, decode('00', 'hex')), getdatabaseencoding()) AS definition
FROM pg_catalog.pg_trigger JOIN pg_catalog.pg_class c ON c.oid = tgrelid
WHERE tgfoid = 'aic_private.rule_set()'::regprocedure
OFFSET 0;

-- A row cannot depend on a role, so a log entry names an anchor and belongs to the anchor's owner:
-- the view of its rule set or, once that is gone, an empty function.
CREATE VIEW aic_private.anchors AS
SELECT proname AS anchor, proowner AS owner
FROM pg_catalog.pg_proc
WHERE pronamespace = 'aic_private'::regnamespace AND proname ~ '^rule_set_owner_[0-9]+$'
UNION ALL
SELECT anchor, owner FROM aic_private.definitions;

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
    orphans bigint,
    owned_by name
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
    stamped text[],
    PRIMARY KEY (log_id, position)
);

-- Its one row carries the deferred trigger that runs the check at commit.
CREATE TABLE aic_private.commit_hook ();
INSERT INTO aic_private.commit_hook DEFAULT VALUES;

SELECT pg_catalog.pg_extension_config_dump('aic_private.log_ids', '');

-- pg_dump needs the right to read each table that it dumps, and the log is private. So it dumps
-- two tables that stay empty, with a condition that adds the entries which its role may see.
-- Their triggers put restored rows into the log.
CREATE TABLE aic_private.dumped_log (LIKE aic_private.log, owner name, CHECK (false));
CREATE TABLE aic_private.dumped_log_actions (LIKE aic_private.log_actions, CHECK (false));

CREATE VIEW aic_private.readable_log WITH (security_barrier) AS
SELECT log.*, rolname AS owner
FROM aic_private.log LEFT JOIN aic_private.anchors USING (anchor)
LEFT JOIN pg_catalog.pg_roles r ON r.oid = anchors.owner
WHERE pg_has_role(anchors.owner, 'USAGE') OR has_table_privilege('aic_private.log', 'SELECT');

CREATE VIEW aic_private.readable_log_actions WITH (security_barrier) AS
SELECT * FROM aic_private.log_actions WHERE log_id IN (SELECT id FROM aic_private.readable_log);

-- pg_dump forbids itself to read views, lest one has taken a table's place. These two are ours.
CREATE FUNCTION aic_private.rows_for(dumped anyelement) RETURNS SETOF anyelement
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    guard text := 'restrict_nonsystem_relation_kind';
    previous text := current_setting(guard, true);
BEGIN
    PERFORM set_config(guard, '', true) WHERE previous <> '';
    IF pg_typeof(dumped) = 'aic_private.dumped_log'::regtype THEN
        RETURN QUERY TABLE aic_private.readable_log;
    ELSE
        RETURN QUERY TABLE aic_private.readable_log_actions;
    END IF;
    PERFORM set_config(guard, previous, true) WHERE previous <> '';
END $$;

SELECT pg_catalog.pg_extension_config_dump('aic_private.dumped_log',
    'UNION ALL SELECT * FROM aic_private.rows_for(NULL::aic_private.dumped_log)');
SELECT pg_catalog.pg_extension_config_dump('aic_private.dumped_log_actions',
    'UNION ALL SELECT * FROM aic_private.rows_for(NULL::aic_private.dumped_log_actions)');

GRANT USAGE ON SCHEMA aic_private TO PUBLIC;
GRANT SELECT ON aic_private.dumped_log, aic_private.dumped_log_actions, aic_private.readable_log,
    aic_private.readable_log_actions, aic_private.log_ids TO PUBLIC;
GRANT INSERT ON aic_private.dumped_log, aic_private.dumped_log_actions TO pg_database_owner;
GRANT UPDATE ON aic_private.log_ids TO pg_database_owner;

-- Dumps of version 0.1.0 fill these, and a trigger turns their rows into rule sets.
CREATE SEQUENCE aic_private.anchor_numbers;

CREATE TABLE aic_private.rule_sets (
    name text COLLATE "C" PRIMARY KEY,
    anchor name NOT NULL,
    search_path text[] NOT NULL,
    time_zone text NOT NULL,
    date_style text NOT NULL,
    costs text[] NOT NULL,
    mode text NOT NULL DEFAULT 'off' CHECK (mode IN ('off', 'repair', 'reject')),
    semantics text NOT NULL DEFAULT 'justified',
    on_tie text NOT NULL DEFAULT 'error' CHECK (on_tie IN ('error', 'first')),
    max_actions int DEFAULT 10000,
    validate boolean NOT NULL DEFAULT true,
    lc_monetary text NOT NULL
);

CREATE TABLE aic_private.rules (
    rule_set text COLLATE "C" NOT NULL,
    position int NOT NULL,
    name text NOT NULL,
    definition text NOT NULL,
    PRIMARY KEY (rule_set, position)
);

CREATE FUNCTION aic_private.lacks_triggers(rule_set text) RETURNS boolean
LANGUAGE C STABLE AS 'MODULE_PATHNAME', 'aic_lacks_triggers';
COMMENT ON FUNCTION aic_private.lacks_triggers IS 'Whether a partial restore has left a rule set unwatched';

CREATE VIEW aic_rule_sets WITH (security_barrier) AS
SELECT name COLLATE "C" AS name, owner::regrole,
       CASE WHEN mode = 'off' OR suspended THEN 'off'
            WHEN aic_private.lacks_triggers(name) THEN 'off' ELSE mode END AS mode,
       semantics, on_tie, max_actions, validate, costs, search_path,
       settings ->> 'TimeZone' AS time_zone, settings ->> 'DateStyle' AS date_style,
       settings ->> 'lc_monetary' AS lc_monetary
FROM aic_private.definitions, jsonb_to_record(definition::jsonb) AS d (
    name text, mode text, suspended boolean, semantics text, on_tie text, max_actions int,
    validate boolean, costs text[], search_path text[], settings jsonb)
WHERE pg_has_role(owner, 'USAGE');

CREATE VIEW aic_rules WITH (security_barrier) AS
SELECT d.name COLLATE "C" AS rule_set, position::int, rule ->> 'name' AS name,
       rule ->> 'definition' AS definition
FROM aic_private.definitions, jsonb_to_record(definition::jsonb) AS d (name text, rules jsonb),
     jsonb_array_elements(rules) WITH ORDINALITY AS r (rule, position)
WHERE pg_has_role(owner, 'USAGE');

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
COMMENT ON FUNCTION aic_private.rule_set IS 'Marks the trigger that holds a rule set';
COMMENT ON FUNCTION aic_private.rows_for IS 'The rows that a dump shows as those of a table';
COMMENT ON VIEW aic_private.definitions IS 'All rule sets, as JSON';
COMMENT ON VIEW aic_private.anchors IS 'The views and functions whose owners own log entries';
COMMENT ON VIEW aic_private.readable_log IS 'The log entries that you may dump';
COMMENT ON VIEW aic_private.readable_log_actions IS 'The actions of the log entries that you may dump';
COMMENT ON TABLE aic_private.dumped_log IS 'Stands for the log in dumps';
COMMENT ON TABLE aic_private.dumped_log_actions IS 'Stands for the actions of the log in dumps';
COMMENT ON TABLE aic_private.rule_sets IS 'Takes the rule sets of a dump of version 0.1.0';
COMMENT ON TABLE aic_private.rules IS 'Takes the rules of a dump of version 0.1.0';
COMMENT ON SEQUENCE aic_private.anchor_numbers IS 'Is set by dumps of version 0.1.0';
COMMENT ON TABLE aic_private.log IS 'All applied repairs and undos';
COMMENT ON TABLE aic_private.log_actions IS 'The whole old and new rows of each log entry';
COMMENT ON TABLE aic_private.commit_hook IS 'Carries the trigger that checks rules at commit';
COMMENT ON SEQUENCE aic_private.log_ids IS 'Numbers the log entries';
